resource: ${DESK_URL:-http://127.0.0.1:8000/mcp}
server: server.py:mcp
state: ${DESK_DATA:-.relayauth}/state.db
audit: ${DESK_DATA:-.relayauth}/audit.jsonl

tenants:
  acme:
    issuer: ${ACME_ISSUER:-https://sso.acme.example}
    client_id: ${ACME_CLIENT_ID:-support-desk} # for the sign-in on the pages of approvals
    timezone: Europe/Berlin
    clients: # no other client is let in
      app1: {}
      reading-agent: {max_scopes: [handbook:read]}

principal:
  roles: {support: [], billing: [support], manager: [support]}

scopes:
  catalog:
    handbook:read: {description: Read the handbook, resource_required: true, session_limit: 20}
    handbook:write: {description: Change the handbook, resource_required: true, implies: [handbook:read]}

entities:
  Group:
    attributes: {parent: "Group?"}
    parents: parent
    source: {sql: "${DESK_DATABASE:-sqlite:///.relayauth/desk.db}", table: teams}
  Ticket:
    attributes: {team: Group, confidential: Bool}
    masks: {card: {keep_last: 4}}
    source: {sql: "${DESK_DATABASE:-sqlite:///.relayauth/desk.db}", table: tickets}

tools:
  list_tickets: {rows: {entity: Ticket, at: items}, show_errors: true}
  search_tickets: {rows: {entity: Ticket, load: true}}
  get_ticket: {rows: Ticket}
  refund: {resource: {entity: Ticket, argument: ticket}}
  send_email: {arguments: {to: email}}
  read_article: {scopes: handbook:read, bind: {argument: path}}
  write_article: {scopes: handbook:write, bind: {argument: path}}

history:
  refunded: {of: refund, sum: input.amount, within: 24h}
  secrets: {of: "row:view", when: resource.confidential, within: 8h}

approvals:
  expires: 1h
