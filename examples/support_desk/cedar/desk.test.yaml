callers:
  emea:
    # Signed in on Monday 2030-01-14 at 08:00 UTC.
    claims: {client_id: app1, roles: [support], groups: [emea], amr: [pwd, mfa], auth_time: 1894608000}
  billing:
    claims: {client_id: app1, roles: [billing], groups: [support]}
  manager:
    claims: {client_id: app1, roles: [manager], groups: [emea]}
  through-the-crawler:
    claims: {client_id: app1, roles: [support], groups: [emea], act: {sub: assistant, act: {sub: web-crawler}}}
  bound-to-shipping:
    claims: {client_id: app1, roles: [support], scope: "handbook:read", resource: shipping}
  reading-agent:
    claims: {client_id: reading-agent, roles: [support], scope: "handbook:write", resource: shipping}

entities:
  Group:
    - {id: support}
    - {id: emea, parent: support}
    - {id: berlin, parent: emea}
    - {id: apac, parent: support}
  Ticket:
    - &emea {id: 1, team: emea, confidential: false, card: "4000056655665556"}
    - &apac {id: 2, team: apac, confidential: false, card: "5555555555554444"}
    - &confidential {id: 3, team: berlin, confidential: true, card: "4242424242424242"}

cases:
  - name: staff see their team and those below it, with cards masked
    caller: emea
    call: list_tickets
    result: {items: [*emea, *apac, *confidential]}
    kept: [1, 3]
    removed_fields: {1: [card], 3: [card]}

  - name: billing sees whole cards
    caller: billing
    call: list_tickets
    result: {items: [*emea, *apac]}
    kept: [1, 2]

  - name: a search hit is judged on its ticket
    caller: emea
    call: search_tickets
    arguments: {text: parcel}
    result: [{id: 1}, {id: 2}, {id: 3}]
    kept: [1, 3]

  - name: the crawler, anywhere in the chain, gets nothing confidential
    caller: through-the-crawler
    call: search_tickets
    arguments: {text: parcel}
    result: [{id: 1}, {id: 3}]
    kept: [1]

  - name: business hours follow Berlin's daylight saving
    caller: emea
    steps:
      - {call: export_tickets, at: "2030-01-14T07:30:00Z", expect: deny}
      - {call: export_tickets, at: "2030-07-13T10:00:00Z", expect: deny}
      - {call: export_tickets, at: "2030-07-15T07:30:00Z", expect: allow}

  - name: past 200 a day a refund needs an approval, and any refund a recent sign-in
    caller: emea
    steps:
      - {call: refund, arguments: {ticket: 1, amount: 150}, at: "2030-01-14T09:00:00Z", expect: allow}
      - {call: refund, arguments: {ticket: 2, amount: 10}, expect: deny}
      - {call: refund, arguments: {ticket: 3, amount: 100}, expect: approval}
      - {call: refund, arguments: {ticket: 3, amount: 100}, approvals: 1, expect: allow}
      - {call: refund, arguments: {ticket: 1, amount: 1}, after: 24h, expect: deny, reason: Sign in again}

  - name: a manager approves for their own teams only
    caller: manager
    steps:
      - {call: "approve:refund", arguments: {ticket: 3, amount: 900}, requester: emea, expect: allow}
      - {call: "approve:refund", arguments: {ticket: 2, amount: 900}, requester: emea, expect: deny}

  - name: after a confidential ticket, an email needs a yes
    caller: emea
    steps:
      - {call: send_email, arguments: {to: a@example.com, text: Hello}, expect: allow}
      - {call: get_ticket, arguments: {id: 3}, result: *confidential, expect: allow}
      - {call: send_email, arguments: {to: a@example.com, text: Hello}, expect: confirm}

  - name: a token stays in its part of the handbook, and steps up to write there
    caller: bound-to-shipping
    steps:
      - {call: read_article, arguments: {path: shipping/late-parcels}, expect: allow}
      - {call: read_article, arguments: {path: shipping-fraud/signs}, expect: deny}
      - {call: write_article, arguments: {path: shipping/new, text: Hello}, expect: challenge, scopes: ["handbook:write"]}

  - name: the reading agent cannot write, whatever its token says
    caller: reading-agent
    call: write_article
    arguments: {path: shipping/new, text: Hello}
    expect: hidden

invariants:
  - name: no list, search or export has another team's ticket
    never: |
      (principal, action == Action::"row:view", resource is Ticket)
      unless { resource.team in principal.groups }

  - name: only billing sees a whole card
    never: |
      (principal, action == Action::"field:view", resource is Ticket)
      unless { principal in Role::"billing" }

  - name: the crawler itself gets nothing confidential
    never: |
      (principal, action == Action::"row:view", resource is Ticket)
      when { resource.confidential && context.token has actor && context.token.actor == "web-crawler" }

  - name: no export at the weekend or at night
    never: |
      (principal, action == Action::"export_tickets", resource)
      when { context.local.weekday >= 6 || context.local.hour < 6 || context.local.hour >= 20 }

  - name: no refund on a password alone
    never: |
      (principal, action == Action::"refund", resource)
      unless { context.token has amr && context.token.amr.contains("mfa") }

  - name: nobody goes past the budget without an approval
    never: |
      (principal, action == Action::"refund", resource)
      when { context.history.refunded > 200 && context.approvals == 0 }

  - name: nothing leaves unasked after a confidential ticket
    never: |
      (principal, action in Action::"tag:outbound", resource)
      when { context.history.secrets > 0 && !context.confirmed }
