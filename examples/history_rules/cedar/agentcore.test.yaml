callers:
  pay-a-looked-up-account: {claims: {roles: [pay-a-looked-up-account]}}
  look-up-after-a-try: {claims: {roles: [look-up-after-a-try]}}
  look-up-after-a-success: {claims: {roles: [look-up-after-a-success]}}
  three-payments: {claims: {roles: [three-payments]}}
  one-payment-per-look-up: {claims: {roles: [one-payment-per-look-up]}}
  payment-budget: {claims: {roles: [payment-budget]}}
  pause-between-payments: {claims: {roles: [pause-between-payments]}}
  look-up-still-stands: {claims: {roles: [look-up-still-stands]}}
  three-steps-in-order: {claims: {roles: [three-steps-in-order]}}
  pay-or-list: {claims: {roles: [pay-or-list]}}
  two-prerequisites: {claims: {roles: [two-prerequisites]}}
  two-payments-to-the-account: {claims: {roles: [two-payments-to-the-account]}}

cases:
  - caller: pay-a-looked-up-account
    steps:
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: deny}
      - {call: look_up_account, arguments: {customer: c}, result: {account: A}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: pay, arguments: {to_account: B, amount: 1}, expect: deny}
      - {call: pay, arguments: {to_account: A, amount: 1}, after: 1h, expect: deny}

  - caller: look-up-after-a-try
    steps:
      - {call: look_up_account, arguments: {customer: c}, expect: deny}
      - {call: pay, arguments: {to_account: A, amount: 1}, fails: true, expect: allow}
      - {call: look_up_account, arguments: {customer: c}, result: {account: A}, expect: allow}
      - {call: look_up_account, arguments: {customer: c}, after: 5m, expect: deny}

  - caller: look-up-after-a-success
    steps:
      - {call: pay, arguments: {to_account: A, amount: 1}, fails: true, expect: allow}
      - {call: look_up_account, arguments: {customer: c}, expect: deny}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: look_up_account, arguments: {customer: c}, result: {account: A}, expect: allow}
      - {call: look_up_account, arguments: {customer: c}, after: 5m, expect: deny}

  - caller: three-payments
    steps:
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: deny}
      - {call: pay, arguments: {to_account: A, amount: 1}, after: 5m, expect: allow}

  - caller: one-payment-per-look-up
    steps:
      - {call: look_up_account, arguments: {customer: c}, result: {account: A}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: deny}
      - {call: look_up_account, arguments: {customer: c}, result: {account: A}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}

  - caller: payment-budget
    steps:
      - {call: pay, arguments: {to_account: A, amount: 1000}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1000}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1000}, expect: deny}
      - {call: pay, arguments: {to_account: A, amount: 999}, expect: allow}

  - caller: pause-between-payments
    steps:
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, after: 59s, expect: deny}
      - {call: pay, arguments: {to_account: A, amount: 1}, after: 2s, expect: allow}

  - caller: look-up-still-stands
    steps:
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: deny}
      - {call: look_up_account, arguments: {customer: c}, result: {account: A}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: list_payments, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: deny}
      - {call: look_up_account, arguments: {customer: c}, result: {account: A}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}

  - caller: three-steps-in-order
    steps:
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: deny}
      - {call: list_payments, expect: deny}
      - {call: look_up_account, arguments: {customer: c}, result: {account: A}, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: deny}
      - {call: list_payments, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}

  - caller: pay-or-list
    steps:
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: list_payments, expect: deny}
      - {call: list_payments, after: 3m, expect: allow}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: deny}

  - caller: two-prerequisites
    steps:
      - {call: look_up_account, arguments: {customer: c}, expect: deny}
      - {call: list_payments, expect: allow}
      - {call: look_up_account, arguments: {customer: c}, expect: deny}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: look_up_account, arguments: {customer: c}, result: {account: A}, expect: allow}

  - caller: two-payments-to-the-account
    steps:
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: pay, arguments: {to_account: B, amount: 1}, expect: allow}
      - {call: look_up_account, arguments: {customer: A}, expect: deny}
      - {call: pay, arguments: {to_account: A, amount: 1}, expect: allow}
      - {call: look_up_account, arguments: {customer: A}, result: {account: A}, expect: allow}
      - {call: look_up_account, arguments: {customer: B}, expect: deny}
