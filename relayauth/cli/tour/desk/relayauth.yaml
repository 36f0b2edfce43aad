# `relayauth demo` runs this with a stand-in provider.
resource: ${DESK_URL:-http://127.0.0.1:8000/mcp}
server: server.py:mcp
state: ${DESK_DATA:-.relayauth}/state.db
audit: ${DESK_DATA:-.relayauth}/audit.jsonl

tenants:
  acme:
    issuer: ${ACME_ISSUER:-https://sso.acme.example}
    client_id: ${ACME_CLIENT_ID:-support-desk} # for the sign-in on the pages of approvals

principal:
  roles: {support: [], manager: [support]}

entities:
  Ticket:
    attributes: {confidential: Bool}

tools:
  get_ticket: {rows: Ticket}
  send_email: {arguments: {to: email}}

approvals:
  expires: 1h

history:
  refunded: {of: refund, sum: input.amount, within: 24h}
  secrets: {of: "row:view", when: resource.confidential, within: 8h}
