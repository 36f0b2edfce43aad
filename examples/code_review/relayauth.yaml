# An agent gets a token that is bound to one repository, such as myorg/frontend. Whatever it is
# then talked into, it stays inside that. tests/examples/test_code_review.py plays it through.
resource: ${REVIEW_URL:-http://127.0.0.1:8000/mcp}
server: server.py:mcp
state: ${REVIEW_DATA:-.relayauth}/state.db
audit: ${REVIEW_DATA:-.relayauth}/audit.jsonl

tenants:
  acme:
    issuer: ${ACME_ISSUER:-https://sso.acme.example}
    clients:
      app1: {}
      review-agent:                     # never asked to step up to mail or to writing
        max_scopes: [files:read, shell:run, issues:create]

principal:
  roles: {developer: []}

scopes:
  catalog:
    files:read: {description: Read files, resource_required: true}
    files:write: {description: Change files, implies: [files:read], resource_required: true, confirm: true}
    shell:run: {description: Run read-only commands, resource_required: true, session_limit: 20}
    issues:create: {description: Open issues}
    mail:send: {description: Send mail, high_risk: true, confirm: true}

tools:
  read_file: {scopes: files:read, bind: {argument: path}, tags: review}
  write_file: {scopes: files:write, bind: {argument: path}, tags: review}
  create_issue: {scopes: issues:create, bind: {argument: repository, kind: name}, tags: review, rate_limit: 5/1h}
  send_mail: {scopes: mail:send}
  run_command: {scopes: shell:run, bind: {argument: folder}}
