@id("granted-and-not-revoked")
forbid (
  principal in Role::"granted-and-not-revoked",
  action == Action::"use",
  resource
)
unless { context.history.standing_grants > 0 };

@id("exactly-three-transfers")
forbid (
  principal in Role::"exactly-three-transfers",
  action == Action::"alert",
  resource
)
unless { context.history.tenant_transfers == 3 };

@id("signed-in-and-transferred")
forbid (
  principal in Role::"signed-in-and-transferred",
  action == Action::"alert",
  resource
)
unless
{ context.history.users_tried.containsAny(context.history.users_transferring) };

@id("signed-in-and-transferred-much")
forbid (
  principal in Role::"signed-in-and-transferred-much",
  action == Action::"alert",
  resource
)
unless
{
  context.history
    .users_tried
    .containsAny
    (
      context.history.users_transferring_much
    )
};

@id("caller-did-both")
forbid (
  principal in Role::"caller-did-both",
  action == Action::"alert",
  resource
)
unless
{
  !context.history.users_tried.isEmpty() && context.history.transfers_tried > 0
};

@id("unfinished-transfers")
forbid (
  principal in Role::"unfinished-transfers",
  action == Action::"alert",
  resource
)
unless { context.history.transfers_made < context.history.transfers_tried };

@id("transferred-over-100")
forbid (
  principal in Role::"transferred-over-100",
  action == Action::"alert",
  resource
)
unless { context.history.amount_tried > 100 };

@id("own-sign-in-to-the-server")
forbid (
  principal in Role::"own-sign-in-to-the-server",
  action == Action::"alert",
  resource
)
unless { context.history.servers_tried.contains(context.input.server) };

@id("any-sign-in-to-the-server")
forbid (
  principal in Role::"any-sign-in-to-the-server",
  action == Action::"alert",
  resource
)
unless { context.history.tenant_servers_tried.contains(context.input.server) };

@id("serious-alert-after-sign-in")
forbid (
  principal in Role::"serious-alert-after-sign-in",
  action == Action::"alert",
  resource
)
unless
{
  context.input.level >= 2 &&
  context.history.servers_tried.contains(context.input.server)
};

@id("own-heartbeat")
forbid (
  principal in Role::"own-heartbeat",
  action == Action::"alert",
  resource
)
unless { context.history.heartbeats.contains(context.input.server) };

@id("read-after-trying-to-sign-in")
forbid (
  principal in Role::"read-after-trying-to-sign-in",
  action == Action::"read",
  resource
)
unless { context.history.users_tried.contains(context.input.user) };

@id("read-after-sign-in")
forbid (
  principal in Role::"read-after-sign-in",
  action == Action::"read",
  resource
)
unless { context.history.users_signed_in.contains(context.input.user) };

@id("read-within-a-week")
forbid (
  principal in Role::"read-within-a-week",
  action == Action::"read",
  resource
)
unless { context.history.users_signed_in_7d.contains(context.input.user) };

@id("read-after-acceptance")
forbid (
  principal in Role::"read-after-acceptance",
  action == Action::"read",
  resource
)
unless { context.history.sign_in_answers.contains("true") };

@id("no-read-after-large-transfers")
forbid (
  principal in Role::"no-read-after-large-transfers",
  action == Action::"read",
  resource
)
when { context.history.amount_settled > 1000 };

@id("read-right-after-sign-in")
forbid (
  principal in Role::"read-right-after-sign-in",
  action == Action::"read",
  resource
)
unless { context.history.just_signed_in.contains(context.input.user) };

@id("read-right-after-acceptance")
forbid (
  principal in Role::"read-right-after-acceptance",
  action == Action::"read",
  resource
)
unless
{
  context.history.just_signed_in.contains(context.input.user) &&
  context.history.just_answered.contains("true")
};

@id("read-right-after-compute")
forbid (
  principal in Role::"read-right-after-compute",
  action == Action::"read",
  resource
)
unless
{
  context.history.just_computed.contains(context.input.user) &&
  context.history.open_sign_ins > 0
};

@id("transfer-right-after-sign-in")
forbid (
  principal in Role::"transfer-right-after-sign-in",
  action == Action::"transfer",
  resource
)
unless { context.history.just_signed_in_to_main.contains(context.input.user) };

@id("write-after-read")
forbid (
  principal in Role::"write-after-read",
  action == Action::"write",
  resource
)
unless { context.history.reads_made > 0 };

@id("write-after-trying-to-read")
forbid (
  principal in Role::"write-after-trying-to-read",
  action == Action::"write",
  resource
)
unless { context.history.reads_tried > 0 };

@id("write-after-sign-in-and-read")
forbid (
  principal in Role::"write-after-sign-in-and-read",
  action == Action::"write",
  resource
)
unless
{
  context.history.users_signed_in.contains(context.input.user) &&
  context.history.reads_made > 0
};

@id("sell-after-approval")
forbid (
  principal in Role::"sell-after-approval",
  action == Action::"sell",
  resource
)
unless { context.history.stocks_approved.contains(context.input.stock) };

@id("small-sale-after-asking")
forbid (
  principal in Role::"small-sale-after-asking",
  action == Action::"sell",
  resource
)
unless
{
  context.input.shares < 100 &&
  context.history.stocks_asked_for.contains(context.input.stock)
};

@id("a-sale-counts-itself")
forbid (
  principal in Role::"a-sale-counts-itself",
  action == Action::"sell",
  resource
)
unless { context.input.shares > 5 && context.history.sales_tried > 0 };

@id("submit-after-a-good-assessment")
forbid (
  principal in Role::"submit-after-a-good-assessment",
  action == Action::"submit",
  resource
)
unless { context.history.users_approved.contains(context.input.user) };

@id("three-open-pull-requests")
forbid (
  principal in Role::"three-open-pull-requests",
  action == Action::"open_pull_request",
  resource
)
unless { context.history.pull_requests - context.history.reviews < 3 };

@id("settled-refunds")
forbid (
  principal in Role::"settled-refunds",
  action == Action::"refund",
  resource
)
when { context.history.amount_refunded + context.input.amount > 100 };

@id("invoice-near-its-order")
forbid (
  principal in Role::"invoice-near-its-order",
  action == Action::"pay_invoice",
  resource
)
unless
{
  context.history.orders > 0 &&
  context.input.amount <= context.history.amount_ordered + 50
};

@id("share-of-automatic-approvals")
forbid (
  principal in Role::"share-of-automatic-approvals",
  action == Action::"approve_automatically",
  resource
)
when
{
  100 * context.history.automatic_approvals > 85 *
  context.history.manual_decisions
};
