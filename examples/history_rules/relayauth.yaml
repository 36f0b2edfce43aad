resource: http://127.0.0.1:8000/mcp
server: server.py:mcp

tenants:
  acme: {issuer: https://sso.acme.example}

history:
  # For cedar/agentcore.cedar
  accounts_looked_up: {of: look_up_account, values: result.account, within: 1h}
  look_ups_5m: {of: look_up_account, succeeded: true, within: 5m}
  unspent_look_ups: {of: look_up_account, succeeded: true, since: pay, within: 1h}
  standing_look_ups: {of: look_up_account, succeeded: true, since: list_payments, within: 5m}
  payments_tried_2m: {of: pay, within: 2m}
  payments_tried_5m: {of: pay, within: 5m}
  payments_made_1m: {of: pay, succeeded: true, within: 1m}
  payments_made_5m: {of: pay, succeeded: true, within: 5m}
  payments_made_1h: {of: pay, succeeded: true, within: 1h}
  payments_to_account: {of: pay, succeeded: true, per: [subject, resource], within: 5m}
  amount_paid: {of: pay, sum: input.amount, within: 5m}
  listings_tried_2m: {of: list_payments, within: 2m}
  listings_5m: {of: list_payments, succeeded: true, within: 5m}
  listings_1h: {of: list_payments, succeeded: true, within: 1h}

  # For cedar/dogwood.cedar: signing in
  users_tried: {of: sign_in, values: input.user, within: 1h}
  users_signed_in: {of: sign_in, values: input.user, succeeded: true, within: 1h}
  users_signed_in_7d: {of: sign_in, values: input.user, succeeded: true, within: 7d}
  servers_tried: {of: sign_in, values: input.server, within: 1h}
  tenant_servers_tried: {of: sign_in, values: input.server, per: [], within: 1h}
  sign_in_answers: {of: sign_in, values: result.accepted, per: [subject, input.user], within: 1h}
  open_sign_ins: {of: sign_in, per: [subject, input.user], since: sign_out, within: 24h}
  heartbeats: {of: heartbeat, values: input.server, within: 1h}

  # The last call that succeeded. Every success starts these afresh.
  just_signed_in: {of: sign_in, values: input.user, succeeded: true, since: "*", within: 1h}
  just_answered: {of: sign_in, values: result.accepted, since: "*", within: 1h}
  just_computed: {of: compute, values: input.user, succeeded: true, since: "*", within: 1h}
  just_signed_in_to_main:
    of: sign_in
    values: input.user
    when: context.input.server == "main"
    succeeded: true
    since: "*"
    within: 2h

  # Transfers
  transfers_tried: {of: transfer, within: 1h}
  transfers_made: {of: transfer, succeeded: true, within: 1h}
  tenant_transfers: {of: transfer, per: [], within: 1h}
  users_transferring: {of: transfer, values: input.user, within: 1h}
  users_transferring_much:
    {of: transfer, values: input.user, when: context.input.amount > 100, within: 1h}
  amount_tried: {of: transfer, sum: input.amount, within: 1h}
  amount_settled: {of: transfer, sum: result.amount, per: [subject, input.user], within: 1h}

  # Documents and grants
  reads_tried: {of: read, per: [subject, input.user, input.document], within: 1h}
  reads_made: {of: read, succeeded: true, per: [subject, input.user, input.document], within: 1h}
  standing_grants:
    {of: grant, succeeded: true, per: [subject, input.user, input.item], since: revoke, within: 1h}

  # Approvals, caps and budgets
  stocks_asked_for: {of: approve_sale, values: input.stock, within: 1h}
  stocks_approved: {of: approve_sale, values: input.stock, succeeded: true, within: 1h}
  sales_tried: {of: sell, within: 1h}
  users_approved:
    {of: assess, values: input.user, when: context.input.status == "approved", within: 1h}
  pull_requests: {of: open_pull_request, succeeded: true, within: 24h}
  reviews: {of: finish_review, succeeded: true, within: 24h}
  amount_refunded: {of: refund, sum: result.amount, within: 24h}
  orders: {of: create_order, succeeded: true, per: [subject, input.order], within: 24h}
  amount_ordered:
    {of: create_order, sum: input.amount, succeeded: true, per: [subject, input.order], within: 24h}
  automatic_approvals: {of: approve_automatically, succeeded: true, within: 24h}
  manual_decisions: {of: decide_by_hand, succeeded: true, within: 24h}

# These two tools name one account by different arguments, so the account is their shared key.
entities:
  Account: {}
tools:
  pay: {resource: {entity: Account, id: "{to_account}"}}
  look_up_account: {resource: {entity: Account, id: "{customer}"}}

# The rules would contradict each other, so each binds only the callers who have its role.
principal:
  roles:
    pay-a-looked-up-account: []
    look-up-after-a-try: []
    look-up-after-a-success: []
    three-payments: []
    one-payment-per-look-up: []
    payment-budget: []
    pause-between-payments: []
    look-up-still-stands: []
    three-steps-in-order: []
    pay-or-list: []
    two-prerequisites: []
    two-payments-to-the-account: []
    granted-and-not-revoked: []
    exactly-three-transfers: []
    signed-in-and-transferred: []
    signed-in-and-transferred-much: []
    caller-did-both: []
    unfinished-transfers: []
    transferred-over-100: []
    own-sign-in-to-the-server: []
    any-sign-in-to-the-server: []
    serious-alert-after-sign-in: []
    own-heartbeat: []
    read-after-trying-to-sign-in: []
    read-after-sign-in: []
    read-within-a-week: []
    read-after-acceptance: []
    no-read-after-large-transfers: []
    read-right-after-sign-in: []
    read-right-after-acceptance: []
    read-right-after-compute: []
    transfer-right-after-sign-in: []
    write-after-read: []
    write-after-trying-to-read: []
    write-after-sign-in-and-read: []
    sell-after-approval: []
    small-sale-after-asking: []
    a-sale-counts-itself: []
    submit-after-a-good-assessment: []
    three-open-pull-requests: []
    settled-refunds: []
    invoice-near-its-order: []
    share-of-automatic-approvals: []
