# Two services that know nothing of authorization, behind one gateway. `python run.py` starts it
# all; the variables are for that script.
resource: http://127.0.0.1:${PORT:-8000}/mcp
state: ${DATA:-.relayauth}/state.db
audit: ${DATA:-.relayauth}/audit.jsonl

tenants:
  acme:
    issuer: ${ISSUER:-https://sso.acme.example}
    claims:
      attributes: {department: department}

principal:
  roles: {editor: [staff], staff: []}
  attributes: {department: String}

entities:
  Note:
    attributes: {department: String}

upstreams:
  notes:
    command: ["${PYTHON:-python3}", notes_server.py]

graphql:
  url: ${API_URL:-http://127.0.0.1:4000}
  schema: schema.graphql
  operations: operations
  arbitrary_operations: true
  mutations: false

tools:
  notes_search: {rows: Note}
  execute_graphql: {scopes: [graphql:execute]}
