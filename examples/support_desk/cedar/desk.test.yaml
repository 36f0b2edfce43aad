callers:
  support:
    claims: {roles: [support]}
  manager:
    claims: {roles: [manager]}

cases:
  - name: a day's refunds come to at most 200, unless a manager approves
    caller: support
    steps:
      - {call: refund, arguments: {order: A-1, amount: 150}, expect: allow}
      - {call: refund, arguments: {order: A-2, amount: 100}, expect: approval}
      - {call: refund, arguments: {order: A-2, amount: 100}, after: 24h, expect: allow}

  - name: an approval lets a large refund through, but not the largest
    caller: support
    steps:
      - {call: refund, arguments: {order: A-1, amount: 900}, approvals: 1, expect: allow}
      - {call: refund, arguments: {order: A-2, amount: 9000}, approvals: 1, expect: deny}

  - name: a manager approves another person's refund
    caller: manager
    call: approve:refund
    arguments: {order: A-1, amount: 900}
    requester: support-1
    expect: allow

  - name: support staff approve nothing
    caller: support
    call: approve:refund
    arguments: {order: A-1, amount: 900}
    requester: support-2
    expect: hidden

  - name: after a confidential ticket, an email needs a yes
    caller: support
    steps:
      - {call: send_email, arguments: {to: a@example.com, text: Hello}, expect: allow}
      - call: get_ticket
        arguments: {id: 2}
        result: {id: 2, confidential: true}
        kept: [2]
      - {call: send_email, arguments: {to: a@example.com, text: Hello}, expect: confirm}

invariants:
  - name: nobody goes past the budget without an approval
    never: |
      (principal, action == Action::"refund", resource)
      when { context.history.refunded > 200 && context.approvals == 0 }

  - name: nothing leaves unasked after a confidential ticket
    never: |
      (principal, action in Action::"tag:outbound", resource)
      when { context.history.secrets > 0 && !context.confirmed }
