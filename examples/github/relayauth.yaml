resource: ${MCP_URL:-http://127.0.0.1:8000/mcp}
tenants:
  acme:
    issuer: ${ACME_ISSUER:-https://sso.acme.example}
    claims: {entitlements: {repositories: repositories}}   # {"acme/web": ["read", "write"]}
principal:
  entitlements: {repositories: {entity: Repository, permissions: [read, write]}}
entities: {Repository: {}}
upstreams:
  github:
    url: ${GITHUB_MCP_URL:-https://api.githubcopilot.com/mcp/}
    headers: {Authorization: "Bearer ${GITHUB_TOKEN}"}
    pin: true
tools:
  github_*: {resource: {entity: Repository, id: "{owner}/{repo}"}}
  github_get_*: {tags: [read]}
  github_list_*: {tags: [read]}
  github_issue_read: {tags: [read]}
  github_pull_request_read: {tags: [read]}
  github_create_*: {tags: [write]}
