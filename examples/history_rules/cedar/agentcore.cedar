@id("pay-a-looked-up-account")
forbid (
  principal in Role::"pay-a-looked-up-account",
  action == Action::"pay",
  resource
)
unless
{ context.history.accounts_looked_up.contains(context.input.to_account) };

@id("look-up-after-a-try")
forbid (
  principal in Role::"look-up-after-a-try",
  action == Action::"look_up_account",
  resource
)
unless { context.history.payments_tried_5m > 0 };

@id("look-up-after-a-success")
forbid (
  principal in Role::"look-up-after-a-success",
  action == Action::"look_up_account",
  resource
)
unless { context.history.payments_made_5m > 0 };

@id("three-payments")
forbid (
  principal in Role::"three-payments",
  action == Action::"pay",
  resource
)
when { context.history.payments_tried_5m > 3 };

@id("one-payment-per-look-up")
forbid (
  principal in Role::"one-payment-per-look-up",
  action == Action::"pay",
  resource
)
unless { context.history.unspent_look_ups > 0 };

@id("payment-budget")
forbid (
  principal in Role::"payment-budget",
  action == Action::"pay",
  resource
)
when { context.history.amount_paid >= 3000 };

@id("pause-between-payments")
forbid (
  principal in Role::"pause-between-payments",
  action == Action::"pay",
  resource
)
when { context.history.payments_made_1m > 0 };

@id("look-up-still-stands")
forbid (
  principal in Role::"look-up-still-stands",
  action == Action::"pay",
  resource
)
unless { context.history.standing_look_ups > 0 };

@id("three-steps-in-order-1")
forbid (
  principal in Role::"three-steps-in-order",
  action == Action::"list_payments",
  resource
)
unless { context.history.look_ups_5m > 0 };

@id("three-steps-in-order-2")
forbid (
  principal in Role::"three-steps-in-order",
  action == Action::"pay",
  resource
)
unless { context.history.listings_5m > 0 };

@id("pay-or-list-1")
forbid (
  principal in Role::"pay-or-list",
  action == Action::"list_payments",
  resource
)
when { context.history.payments_tried_2m > 0 };

@id("pay-or-list-2")
forbid (
  principal in Role::"pay-or-list",
  action == Action::"pay",
  resource
)
when { context.history.listings_tried_2m > 0 };

@id("two-prerequisites")
forbid (
  principal in Role::"two-prerequisites",
  action == Action::"look_up_account",
  resource
)
unless
{ context.history.payments_made_1h > 0 && context.history.listings_1h > 0 };

@id("two-payments-to-the-account")
forbid (
  principal in Role::"two-payments-to-the-account",
  action == Action::"look_up_account",
  resource
)
unless { context.history.payments_to_account >= 2 };
