# `relayauth demo` runs this with stand-in providers. The variables point it at your own.
resource: ${FIREWALL_URL:-http://127.0.0.1:8000/mcp}
server: server.py:mcp
policies: ../../cedar
state: ${FIREWALL_DATA:-.relayauth}/state.db
audit: ${FIREWALL_DATA:-.relayauth}/audit.jsonl

tenants:
  acme:                                 # roles and entitlements come from userinfo
    issuer: ${ACME_ISSUER:-https://sso.acme.example}
    verify: [jwt, userinfo]
    claims:
      entitlements:
        applications: entitlements.applications
  globex:                               # all is in the token, under other names
    issuer: ${GLOBEX_ISSUER:-https://login.globex.example}
    claims:
      roles: app_roles
      entitlements:
        applications: {claim: permissions, pattern: "firewall:{permission}:{id}"}

principal:
  roles: {admin: [developer], developer: [viewer], viewer: []}
  entitlements:
    applications: {entity: Application, permissions: [read, write]}

entities:
  Application: {}
  FirewallRule:
    attributes:
      app: Application
      tenant: Tenant                    # so another tenant's rule is never loaded
      port: Long
      environment: String
      source: ipaddr
      owner: String?
    parents: [app]
    guarded: [contact]
    source: {function: "rules.py:by_id"}

scopes:
  connect: [mcp:access]
  catalog:
    mcp:access: {description: Connect to the firewall server}
    firewall:read: {description: See firewall rules}
    firewall:write: {description: Change firewall rules, implies: [firewall:read], high_risk: true}
    firewall:production: {description: Change rules in production, high_risk: true}

decisions:
  scope: decisions:ask                  # App1's own token has it; no user's does

tools:
  list_firewall_rules:
    scopes: [firewall:read]
    rows: FirewallRule
  get_firewall_rule:
    scopes: [firewall:read]
    resource: {entity: Application, argument: app_name}
    rows: FirewallRule
  add_firewall_rule:
    scopes: [firewall:write]
    resource: {entity: Application, argument: app_name}
  delete_firewall_rule:
    scopes: [firewall:write]
    resource: {entity: FirewallRule, argument: rule_id}
  reset_firewall:
    scopes: [firewall:write]
