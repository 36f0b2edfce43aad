# Copy this file to .github/workflows/policies.yaml in the repository that has relayauth.yaml.
name: Policies
on: pull_request # not pull_request_target: the commands import the pull request's own server

permissions:
  contents: read

jobs:
  review:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # diff reads the base commit
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - id: install
        run: pip install -r requirements.txt # relayauth, and all that the server imports
      - name: Check the config and the policies
        run: relayauth check --strict --format github
      - name: Run the cases and prove the invariants
        if: ${{ !cancelled() && steps.install.outcome == 'success' }}
        run: relayauth test --strict --format github
      - name: Show who gains and who loses what
        if: ${{ !cancelled() && steps.install.outcome == 'success' }}
        env:
          BASE: ${{ github.event.pull_request.base.sha }}
        # Exit code 1 means that something differs, which is for the reviewer to judge.
        run: relayauth diff "$BASE" --format markdown >> "$GITHUB_STEP_SUMMARY" || test $? = 1
