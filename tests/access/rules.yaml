# Rules of decision. test_rules.py puts each case to every way in which it can be asked.
#
# The server has one tool and one prompt, both named `act`, with these `parameters`. `declared` is
# their entry in the config, and in `policies`, ACT stands for both. A case has the caller's claims
# (`as`), the arguments (`with`), the outcome (`is`), and words of a denial (`says`). If it has one
# argument, a completion offers that value unless the outcome is `deny` or `hidden`.

- name: a forbid beats a permit, and gives its reason
  parameters: "port: int"
  policies: |
    permit (principal in Role::"dev", ACT, resource);
    @reason("Telnet is never opened") forbid (principal, ACT, resource) when { context.input.port == 23 };
  cases:
    - {as: {roles: [dev]}, with: {port: 80}, is: allow}
    - {as: {roles: [dev]}, with: {port: 23}, is: deny, says: Telnet is never opened}
    - {as: {roles: [guest]}, with: {port: 80}, is: hidden}

- name: an evaluation error denies, though another permit holds
  parameters: "amount: int"
  policies: |
    permit (principal, ACT, resource);
    permit (principal, ACT, resource) when { context.input.amount * 2 < 10 };
  cases:
    - {with: {amount: 9}, is: allow}
    - {with: {amount: 9223372036854775807}, is: deny}

- name: an entitlement covers only its own resources
  parameters: "app: str"
  declared: {resource: {entity: App, argument: app}}
  config:
    entities: {App: {}}
    principal: {entitlements: {apps: {entity: App, permissions: [read, write]}}}
  tenant: {claims: {entitlements: {apps: apps}}}
  policies: |
    permit (principal, ACT, resource) when { resource in principal.apps.write };
  cases:
    - {as: {apps: {a: [write], b: [read]}}, with: {app: a}, is: allow}
    - {as: {apps: {a: [write], b: [read]}}, with: {app: b}, is: deny, says: entitlements for app b}
    - {as: {apps: {b: [read]}}, with: {app: b}, is: hidden}

- name: scopes that would be enough are asked for, and then a confirmation
  parameters: "stage: str"
  declared: {scopes: write}
  policies: |
    permit (principal, ACT, resource);
    forbid (principal, ACT, resource) when { context.input.stage == "live" }
    unless { context.scopes.contains("live") && context.confirmed };
    forbid (principal, ACT, resource) when { context.input.stage == "gone" };
  cases:
    - {as: {scope: write}, with: {stage: test}, is: allow}
    - {as: {scope: write}, with: {stage: live}, is: challenge}
    - {as: {scope: write live}, with: {stage: live}, is: confirm}
    - {as: {scope: write live}, with: {stage: gone}, is: deny}

- name: the use of a scope can need a confirmation
  parameters: "stage: str"
  config: {scopes: {catalog: {live: {confirm: true}}}}
  policies: |
    permit (principal, ACT, resource) when { context.input.stage == "test" || context.scopes.contains("live") };
  cases:
    - {as: {scope: live}, with: {stage: test}, is: allow}
    - {as: {scope: live}, with: {stage: live}, is: confirm}

- name: a scope whose name comes from an argument needs its confirmation too
  parameters: "mode: str"
  config: {scopes: {catalog: {live: {confirm: true}}}}
  policies: |
    permit (principal, ACT, resource) when { context.scopes.contains(context.input.mode) };
  cases:
    - {as: {scope: live test}, with: {mode: test}, is: allow}
    - {as: {scope: live test}, with: {mode: live}, is: confirm}

- name: a claim that cannot be read goes against the caller
  parameters: "note: str"
  config: {principal: {attributes: {level: Long}}}
  tenant: {claims: {attributes: {level: level}}}
  policies: |
    permit (principal, ACT, resource);
    forbid (principal, ACT, resource)
    when { context.input.note == "risky" && principal has level && principal.level < 3 };
  cases:
    - {as: {level: 5}, with: {note: risky}, is: allow}
    - {as: {level: 1}, with: {note: risky}, is: deny}
    - {as: {level: high}, with: {note: risky}, is: deny}
    - {as: {level: high}, with: {note: safe}, is: allow}

- name: a bound path stays inside the token's resource
  parameters: "path: str"
  declared: {bind: {argument: path}}
  policies: |
    permit (principal, ACT, resource);
    forbid (principal, ACT, resource) when { context.input.path like "/data/a/private/*" };
  cases:
    - {as: {resource: /data/a}, with: {path: /data/a/notes}, is: allow}
    - {as: {resource: /data/a}, with: {path: /data/b/notes}, is: deny, says: outside the resource}
    - {as: {resource: /data/a}, with: {path: /data/a/../b}, is: deny, says: has ..}
    - {as: {resource: /data/a}, with: {path: /data/a//private/x}, is: deny}

- name: an id has one spelling
  parameters: "id: Decimal"
  declared: {resource: {entity: Account, argument: id}}
  config: {entities: {Account: {}}}
  policies: |
    permit (principal, ACT, resource);
    @reason("Frozen") forbid (principal, ACT, resource == Account::"7");
  cases:
    - {with: {id: "8"}, is: allow}
    - {with: {id: "7.0"}, is: deny, says: Frozen}

- name: a recipient is judged by its host
  parameters: "to: str"
  declared: {arguments: {to: email}}
  policies: |
    permit (principal, ACT, resource) when { ["a.example"].containsAll(context.hosts.to) };
  cases:
    - {with: {to: Ann@A.example}, is: allow}
    - {with: {to: ann@b.example}, is: deny}
    - {with: {to: "ann@a.example, eve@b.example"}, is: deny, says: 'the argument "to"'}

- name: a further entity must exist, and policies read it
  parameters: "to: str"
  declared: {entities: {to: Folder}}
  config: {entities: {Folder: {attributes: {locked: Bool}}}}
  rows: {Folder: [{id: open, locked: false}, {id: shut, locked: true}]}
  policies: |
    permit (principal, ACT, resource);
    forbid (principal, ACT, resource) when { context.input.to.locked };
  cases:
    - {with: {to: open}, is: allow}
    - {with: {to: shut}, is: deny}
    - {with: {to: missing}, is: deny}

- name: a reason does not show that another team's ticket exists
  parameters: "id: str"
  declared: {resource: {entity: Ticket, argument: id}}
  config:
    entities:
      Ticket: {attributes: {project: Project, locked: Bool}, parents: [project]}
      Project: {attributes: {team: Team}, parents: [team]}
      Team: {}
    principal: {entitlements: {teams: {entity: Team, permissions: [edit]}}}
  tenant: {claims: {entitlements: {teams: teams}}}
  rows:
    Ticket:
      - {id: ours, project: p, locked: false}
      - {id: ours-locked, project: p, locked: true}
      - {id: theirs-locked, project: q, locked: true}
    Project: [{id: p, team: red}, {id: q, team: blue}]
  policies: |
    permit (principal, ACT, resource) when { resource in principal.teams.edit };
    @reason("It is locked") forbid (principal, ACT, resource) when { resource.locked };
  cases:
    - {as: {teams: {red: [edit]}}, with: {id: ours}, is: allow}
    - {as: {teams: {red: [edit]}}, with: {id: ours-locked}, is: deny, says: It is locked}
    - {as: {teams: {red: [edit]}}, with: {id: theirs-locked}, is: deny, says: entitlements for ticket}
    - {as: {teams: {red: [edit]}}, with: {id: missing}, is: deny, says: entitlements for ticket}
