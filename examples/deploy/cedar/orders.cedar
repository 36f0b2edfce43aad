@id("support-helps")
permit (
  principal in Role::"support",
  action in [Action::"order_status", Action::"refund"],
  resource
);

@id("small-refunds")
@reason("A refund may be 100 at most")
forbid (
  principal,
  action == Action::"refund",
  resource
)
when { context.input.amount > 100 };
