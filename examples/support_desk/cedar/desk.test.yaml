callers:
  support:
    claims: {roles: [support]}

cases:
  - name: a day's refunds come to at most 200
    caller: support
    steps:
      - {call: refund, arguments: {order: A-1, amount: 150}, expect: allow}
      - {call: refund, arguments: {order: A-2, amount: 100}, expect: deny}
      - {call: refund, arguments: {order: A-2, amount: 100}, after: 24h, expect: allow}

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
  - name: nothing leaves unasked after a confidential ticket
    never: |
      (principal, action in Action::"tag:outbound", resource)
      when { context.history.secrets > 0 && !context.confirmed }
