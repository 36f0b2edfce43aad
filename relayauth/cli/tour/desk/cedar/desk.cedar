@id("support-works-the-desk")
permit (
  principal in Role::"support",
  action,
  resource
);

@id("daily-refunds")
@reason("That takes one person's refunds past 200 in 24 hours")
forbid (
  principal,
  action == Action::"refund",
  resource
)
when { context.history.refunded > 200 }
unless { context.approvals >= 1 };

@id("largest-refund")
@reason("No refund is over 5,000, whoever approves it")
forbid (
  principal,
  action == Action::"refund",
  resource
)
when { context.input.amount > 5000 };

@id("managers-approve-refunds")
permit (
  principal in Role::"manager",
  action == Action::"approve:refund",
  resource
);

@id("ask-after-a-confidential-ticket")
forbid (
  principal,
  action in Action::"tag:outbound",
  resource
)
when { context.history.secrets > 0 }
unless { context.confirmed };
