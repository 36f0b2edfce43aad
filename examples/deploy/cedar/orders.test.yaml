callers:
  support:
    claims: {roles: [support]}

cases:
  - caller: support
    call: refund
    arguments: {order: A-1, amount: 100}
    expect: allow

  - name: a large refund is denied
    caller: support
    call: refund
    arguments: {order: A-1, amount: 101}
    expect: deny
