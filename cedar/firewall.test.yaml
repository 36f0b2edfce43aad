# Run with: relayauth test examples/firewall/relayauth.yaml

callers:
  viewer:
    tenant: acme
    claims:
      scope: mcp:access firewall:read
      roles: [viewer]
      entitlements: {applications: {app-alpha: [read]}}
  developer:
    tenant: acme
    claims: &developer
      scope: mcp:access firewall:write
      roles: [developer]
      entitlements: {applications: {app-alpha: [read, write], app-beta: [read]}}
  releaser:
    tenant: acme
    claims: {<<: *developer, scope: "mcp:access firewall:write firewall:production"}
  admin:
    tenant: acme
    claims: {scope: "mcp:access firewall:write", roles: [admin]}
  globex-developer:                     # the same access, in this provider's shape
    tenant: globex
    claims:
      scope: mcp:access firewall:write
      app_roles: [developer]
      permissions: ["firewall:read:app-alpha", "firewall:write:app-alpha"]

cases:
  - caller: viewer
    tools: [get_firewall_rule, list_firewall_rules]

  - caller: developer
    tools: [add_firewall_rule, delete_firewall_rule, get_firewall_rule, list_firewall_rules]

  - name: only admins reset
    caller: developer
    call: reset_firewall
    expect: hidden

  - caller: admin
    call: reset_firewall
    expect: allow

  - name: a developer changes an application with the write entitlement
    caller: developer
    call: add_firewall_rule
    arguments: &rule {app_name: app-alpha, port: 8443, source: 10.0.0.0/8}
    expect: allow

  - name: the read entitlement is not enough to change one
    caller: developer
    call: add_firewall_rule
    arguments: {<<: *rule, app_name: app-beta}
    expect: deny

  - name: telnet is refused even to admins
    caller: admin
    call: add_firewall_rule
    arguments: {<<: *rule, port: 23}
    expect: deny
    reason: Telnet

  - name: production asks for its scope
    caller: developer
    call: add_firewall_rule
    arguments: {<<: *rule, environment: production}
    expect: challenge
    scopes: [firewall:write, firewall:production]

  - name: production is allowed with its scope
    caller: releaser
    call: add_firewall_rule
    arguments: {<<: *rule, environment: production}
    expect: allow

  - name: ssh asks the person
    caller: developer
    call: add_firewall_rule
    arguments: {<<: *rule, port: 22}
    expect: confirm

  - name: ssh is allowed once confirmed
    caller: developer
    call: add_firewall_rule
    arguments: {<<: *rule, port: 22}
    confirmed: true
    expect: allow

  - name: a viewer sees entitled rules, without the contact
    caller: viewer
    call: list_firewall_rules
    result: &rules
      - &first {id: 1, tenant: acme, app: app-alpha, port: 443, environment: production,
                source: 0.0.0.0/0, contact: oncall@acme.example}
      - {<<: *first, id: 2, app: app-beta}
      - {<<: *first, id: 3, app: app-gamma}
      - {<<: *first, id: 4, tenant: globex}
    kept: [1]
    removed_fields: {1: [contact]}

  - name: a developer sees the contact where they may write
    caller: developer
    call: list_firewall_rules
    result: *rules
    kept: [1, 2]
    removed_fields: {2: [contact]}

  - name: an admin sees all of their own tenant's rules
    caller: admin
    call: list_firewall_rules
    result: *rules
    kept: [1, 2, 3]

  - name: the other tenant's app-alpha is another application
    caller: globex-developer
    call: list_firewall_rules
    result: *rules
    kept: [4]

  - name: a developer deletes their own rule
    caller: developer
    call: delete_firewall_rule
    arguments: {rule_id: 1}
    entities:                           # in place of the source
      FirewallRule: [{<<: *first, owner: developer}]
    expect: allow

  - name: a developer does not delete another's
    caller: developer
    call: delete_firewall_rule
    arguments: {rule_id: 1}
    entities:
      FirewallRule: [{<<: *first, owner: releaser}]
    expect: deny
    reason: Only its owner

  - name: even to an admin, the other tenant's rule does not exist
    caller: admin
    call: delete_firewall_rule
    arguments: {rule_id: 1}
    entities:
      FirewallRule: [{<<: *first, tenant: globex}]
    expect: deny

invariants:                             # proved for every caller and all arguments
  - name: no row of another tenant
    never: |
      (principal, action in [Action::"row:view", Action::"field:view"], resource)
      when { resource.tenant != principal.tenant }

  - name: only an admin changes an application without the write entitlement
    never: |
      (principal, action in Action::"tag:write", resource)
      unless { principal in Role::"admin" || resource in principal.applications.write }

  - name: ssh is never opened in production without the scope and the person's word
    never: |
      (principal, action == Action::"add_firewall_rule", resource)
      when { context.input.port == 22 && context.input.environment == "production" }
      unless { context.confirmed && context.scopes.contains("firewall:production") }
