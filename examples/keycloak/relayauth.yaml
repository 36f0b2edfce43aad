# `make demo-keycloak` runs this with a Keycloak of its own. The variables point it at yours.
resource: ${MCP_URL:-http://127.0.0.1:8000/mcp}
server: server.py:mcp
state: ${DATA:-.relayauth}/state.db
audit: ${DATA:-.relayauth}/audit.jsonl

tenants:
  acme:
    provider: keycloak                  # roles are the realm's
    issuer: ${KEYCLOAK_URL:-http://127.0.0.1:8080}/realms/acme
    claims:
      entitlements:
        applications: resource_access   # each client is an application, and its roles permissions

principal:
  roles: {developer: [viewer], viewer: []}
  entitlements:
    applications: {entity: Application, permissions: [read, write]}

entities:
  Application: {}
  Deployment:
    attributes: {app: Application}
    parents: [app]
    guarded: [host]

scopes:
  connect: [mcp:access]

tools:
  list_deployments:
    rows: Deployment
  restart:
    resource: {entity: Application, argument: app}
