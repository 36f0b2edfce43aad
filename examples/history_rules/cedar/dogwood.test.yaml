callers:
  granted-and-not-revoked: {claims: {roles: [granted-and-not-revoked]}}
  exactly-three-transfers: {claims: {roles: [exactly-three-transfers]}}
  exactly-three-transfers-colleague: {claims: {roles: [exactly-three-transfers]}}
  signed-in-and-transferred: {claims: {roles: [signed-in-and-transferred]}}
  signed-in-and-transferred-much: {claims: {roles: [signed-in-and-transferred-much]}}
  caller-did-both: {claims: {roles: [caller-did-both]}}
  caller-did-both-colleague: {claims: {roles: [caller-did-both]}}
  unfinished-transfers: {claims: {roles: [unfinished-transfers]}}
  transferred-over-100: {claims: {roles: [transferred-over-100]}}
  own-sign-in-to-the-server: {claims: {roles: [own-sign-in-to-the-server]}}
  own-sign-in-to-the-server-colleague: {claims: {roles: [own-sign-in-to-the-server]}}
  any-sign-in-to-the-server: {claims: {roles: [any-sign-in-to-the-server]}}
  any-sign-in-to-the-server-colleague: {claims: {roles: [any-sign-in-to-the-server]}}
  serious-alert-after-sign-in: {claims: {roles: [serious-alert-after-sign-in]}}
  own-heartbeat: {claims: {roles: [own-heartbeat]}}
  own-heartbeat-colleague: {claims: {roles: [own-heartbeat]}}
  read-after-trying-to-sign-in: {claims: {roles: [read-after-trying-to-sign-in]}}
  read-after-sign-in: {claims: {roles: [read-after-sign-in]}}
  read-within-a-week: {claims: {roles: [read-within-a-week]}}
  read-after-acceptance: {claims: {roles: [read-after-acceptance]}}
  no-read-after-large-transfers: {claims: {roles: [no-read-after-large-transfers]}}
  read-right-after-sign-in: {claims: {roles: [read-right-after-sign-in]}}
  read-right-after-acceptance: {claims: {roles: [read-right-after-acceptance]}}
  read-right-after-compute: {claims: {roles: [read-right-after-compute]}}
  transfer-right-after-sign-in: {claims: {roles: [transfer-right-after-sign-in]}}
  write-after-read: {claims: {roles: [write-after-read]}}
  write-after-trying-to-read: {claims: {roles: [write-after-trying-to-read]}}
  write-after-sign-in-and-read: {claims: {roles: [write-after-sign-in-and-read]}}
  sell-after-approval: {claims: {roles: [sell-after-approval]}}
  small-sale-after-asking: {claims: {roles: [small-sale-after-asking]}}
  a-sale-counts-itself: {claims: {roles: [a-sale-counts-itself]}}
  submit-after-a-good-assessment: {claims: {roles: [submit-after-a-good-assessment]}}
  three-open-pull-requests: {claims: {roles: [three-open-pull-requests]}}
  settled-refunds: {claims: {roles: [settled-refunds]}}
  invoice-near-its-order: {claims: {roles: [invoice-near-its-order]}}
  share-of-automatic-approvals: {claims: {roles: [share-of-automatic-approvals]}}

cases:
  - caller: granted-and-not-revoked
    steps:
      - {call: grant, arguments: {user: u, item: x}, expect: allow}
      - {call: grant, arguments: {user: u, item: y}, expect: allow}
      - {call: use, arguments: {user: v, item: x}, expect: deny}
      - {call: revoke, arguments: {user: u, item: x}, expect: allow}
      - {call: use, arguments: {user: u, item: x}, expect: deny}
      - {call: use, arguments: {user: u, item: y}, expect: allow}

  - caller: exactly-three-transfers
    steps:
      - {call: transfer, arguments: {user: u, amount: 1}, result: {amount: 1}, expect: allow}
      - {call: transfer, arguments: {user: u, amount: 1}, result: {amount: 1}, expect: allow}
      - {call: alert, expect: deny}
      - {call: transfer, arguments: {user: v, amount: 1}, caller: exactly-three-transfers-colleague, result: {amount: 1}, expect: allow}
      - {call: alert, expect: allow}
      - {call: transfer, arguments: {user: u, amount: 1}, result: {amount: 1}, expect: allow}
      - {call: alert, expect: deny}

  - caller: signed-in-and-transferred
    steps:
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: transfer, arguments: {user: v, amount: 1}, result: {amount: 1}, expect: allow}
      - {call: alert, expect: deny}
      - {call: transfer, arguments: {user: u, amount: 1}, result: {amount: 1}, expect: allow}
      - {call: alert, expect: allow}

  - caller: signed-in-and-transferred-much
    steps:
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: transfer, arguments: {user: u, amount: 100}, result: {amount: 100}, expect: allow}
      - {call: transfer, arguments: {user: v, amount: 101}, result: {amount: 101}, expect: allow}
      - {call: alert, expect: deny}
      - {call: transfer, arguments: {user: u, amount: 101}, result: {amount: 101}, expect: allow}
      - {call: alert, expect: allow}

  - caller: caller-did-both
    steps:
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: transfer, arguments: {user: u, amount: 1}, caller: caller-did-both-colleague, result: {amount: 1}, expect: allow}
      - {call: alert, expect: deny}
      - {call: transfer, arguments: {user: v, amount: 1}, result: {amount: 1}, expect: allow}
      - {call: alert, expect: allow}

  - caller: unfinished-transfers
    steps:
      - {call: transfer, arguments: {user: u, amount: 1}, result: {amount: 1}, expect: allow}
      - {call: alert, expect: deny}
      - {call: transfer, arguments: {user: u, amount: 1}, fails: true, expect: allow}
      - {call: alert, expect: allow}

  - caller: transferred-over-100
    steps:
      - {call: transfer, arguments: {user: u, amount: 100}, result: {amount: 100}, expect: allow}
      - {call: alert, expect: deny}
      - {call: transfer, arguments: {user: v, amount: 1}, result: {amount: 1}, expect: allow}
      - {call: alert, expect: allow}

  - caller: own-sign-in-to-the-server
    steps:
      - {call: sign_in, arguments: {user: u, server: a}, result: {accepted: true}, expect: allow}
      - {call: alert, arguments: {server: a}, expect: allow}
      - {call: alert, arguments: {server: b}, expect: deny}
      - {call: alert, arguments: {server: a}, caller: own-sign-in-to-the-server-colleague, expect: deny}

  - caller: any-sign-in-to-the-server
    steps:
      - {call: sign_in, arguments: {user: u, server: a}, result: {accepted: true}, expect: allow}
      - {call: alert, arguments: {server: a}, caller: any-sign-in-to-the-server-colleague, expect: allow}
      - {call: alert, arguments: {server: b}, expect: deny}
      - {call: alert, arguments: {server: a}, after: 1h, expect: deny}

  - caller: serious-alert-after-sign-in
    steps:
      - {call: alert, arguments: {level: 2}, expect: deny}
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: alert, arguments: {level: 1}, expect: deny}
      - {call: alert, arguments: {level: 2}, expect: allow}

  - caller: own-heartbeat
    steps:
      - {call: heartbeat, arguments: {server: a}, expect: allow}
      - {call: alert, arguments: {server: a}, expect: allow}
      - {call: alert, arguments: {server: b}, expect: deny}
      - {call: alert, arguments: {server: a}, caller: own-heartbeat-colleague, expect: deny}

  - caller: read-after-trying-to-sign-in
    steps:
      - {call: sign_in, arguments: {user: u}, fails: true, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: allow}
      - {call: read, arguments: {user: v, document: d}, expect: deny}

  - caller: read-after-sign-in
    steps:
      - {call: sign_in, arguments: {user: u}, fails: true, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: deny}
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, after: 1h, expect: deny}

  - caller: read-within-a-week
    steps:
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, after: 6d, expect: allow}
      - {call: read, arguments: {user: u, document: d}, after: 2d, expect: deny}

  - caller: read-after-acceptance
    steps:
      - {call: sign_in, arguments: {user: u}, result: {accepted: false}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: deny}
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: allow}
      - {call: read, arguments: {user: v, document: d}, expect: deny}

  - caller: no-read-after-large-transfers
    steps:
      - {call: transfer, arguments: {user: u, amount: 1}, result: {amount: 1000}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: allow}
      - {call: transfer, arguments: {user: u, amount: 1}, result: {amount: 1}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: deny}
      - {call: read, arguments: {user: v, document: d}, expect: allow}

  - caller: read-right-after-sign-in
    steps:
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: deny}
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: sign_in, arguments: {user: v}, result: {accepted: true}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: deny}
      - {call: read, arguments: {user: v, document: d}, expect: allow}

  - caller: read-right-after-acceptance
    steps:
      - {call: sign_in, arguments: {user: u}, result: {accepted: false}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: deny}
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: deny}

  - caller: read-right-after-compute
    steps:
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: compute, arguments: {user: u}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: deny}
      - {call: sign_out, arguments: {user: u}, expect: allow}
      - {call: compute, arguments: {user: u}, expect: allow}
      - {call: read, arguments: {user: u, document: d}, expect: deny}

  - caller: transfer-right-after-sign-in
    steps:
      - {call: sign_in, arguments: {user: u, server: other}, result: {accepted: true}, expect: allow}
      - {call: transfer, arguments: {user: u, amount: 1}, expect: deny}
      - {call: sign_in, arguments: {user: u, server: main}, result: {accepted: true}, expect: allow}
      - {call: transfer, arguments: {user: u, amount: 1}, result: {amount: 1}, expect: allow}
      - {call: transfer, arguments: {user: u, amount: 1}, expect: deny}

  - caller: write-after-read
    steps:
      - {call: read, arguments: {user: u, document: d}, fails: true, expect: allow}
      - {call: write, arguments: {user: u, document: d}, expect: deny}
      - {call: read, arguments: {user: u, document: d}, expect: allow}
      - {call: write, arguments: {user: u, document: d}, expect: allow}
      - {call: write, arguments: {user: u, document: e}, expect: deny}
      - {call: write, arguments: {user: v, document: d}, expect: deny}

  - caller: write-after-trying-to-read
    steps:
      - {call: write, arguments: {user: u, document: d}, expect: deny}
      - {call: read, arguments: {user: u, document: d}, fails: true, expect: allow}
      - {call: write, arguments: {user: u, document: d}, expect: allow}

  - caller: write-after-sign-in-and-read
    steps:
      - {call: read, arguments: {user: u, document: d}, expect: allow}
      - {call: write, arguments: {user: u, document: d}, expect: deny}
      - {call: sign_in, arguments: {user: u}, result: {accepted: true}, expect: allow}
      - {call: write, arguments: {user: u, document: d}, expect: allow}
      - {call: write, arguments: {user: u, document: e}, expect: deny}

  - caller: sell-after-approval
    steps:
      - {call: approve_sale, arguments: {stock: X}, fails: true, expect: allow}
      - {call: sell, arguments: {stock: X, shares: 1}, expect: deny}
      - {call: approve_sale, arguments: {stock: X}, expect: allow}
      - {call: sell, arguments: {stock: X, shares: 1}, expect: allow}
      - {call: sell, arguments: {stock: Y, shares: 1}, expect: deny}

  - caller: small-sale-after-asking
    steps:
      - {call: sell, arguments: {stock: X, shares: 99}, expect: deny}
      - {call: approve_sale, arguments: {stock: X}, expect: allow}
      - {call: sell, arguments: {stock: X, shares: 99}, expect: allow}
      - {call: sell, arguments: {stock: X, shares: 100}, expect: deny}

  - caller: a-sale-counts-itself
    steps:
      - {call: sell, arguments: {stock: X, shares: 6}, expect: allow}
      - {call: sell, arguments: {stock: X, shares: 5}, expect: deny}

  - caller: submit-after-a-good-assessment
    steps:
      - {call: assess, arguments: {user: u, status: waiting}, expect: allow}
      - {call: submit, arguments: {user: u}, expect: deny}
      - {call: assess, arguments: {user: u, status: approved}, expect: allow}
      - {call: submit, arguments: {user: u}, expect: allow}

  - caller: three-open-pull-requests
    steps:
      - {call: open_pull_request, expect: allow}
      - {call: open_pull_request, expect: allow}
      - {call: open_pull_request, expect: allow}
      - {call: open_pull_request, expect: deny}
      - {call: finish_review, expect: allow}
      - {call: open_pull_request, expect: allow}

  - caller: settled-refunds
    steps:
      - {call: refund, arguments: {amount: 90}, result: {amount: 70}, expect: allow}
      - {call: refund, arguments: {amount: 31}, expect: deny}
      - {call: refund, arguments: {amount: 30}, result: {amount: 30}, expect: allow}
      - {call: refund, arguments: {amount: 1}, expect: deny}

  - caller: invoice-near-its-order
    steps:
      - {call: pay_invoice, arguments: {order: o, amount: 1}, expect: deny}
      - {call: create_order, arguments: {order: o, amount: 500}, expect: allow}
      - {call: pay_invoice, arguments: {order: o, amount: 550}, expect: allow}
      - {call: pay_invoice, arguments: {order: o, amount: 551}, expect: deny}

  - caller: share-of-automatic-approvals
    steps:
      - {call: approve_automatically, expect: allow}
      - {call: approve_automatically, expect: deny}
      - {call: decide_by_hand, expect: allow}
      - {call: approve_automatically, expect: deny}
      - {call: decide_by_hand, expect: allow}
      - {call: approve_automatically, expect: allow}
