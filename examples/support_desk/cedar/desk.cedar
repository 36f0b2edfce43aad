@id("support-works-the-desk")
permit (
  principal in Role::"support",
  action in
    [Action::"list_tickets",
     Action::"search_tickets",
     Action::"get_ticket",
     Action::"export_tickets",
     Action::"send_email",
     Action::"read_article",
     Action::"write_article"],
  resource
);

@id("tickets-of-my-teams")
permit (
  principal in Role::"support",
  action in [Action::"row:view", Action::"refund"],
  resource is Ticket
)
when { resource.team in principal.groups };

@id("billing-sees-cards")
permit (
  principal in Role::"billing",
  action == Action::"field:view",
  resource is Ticket
);

@id("nothing-confidential-for-the-crawler")
forbid (
  principal,
  action == Action::"row:view",
  resource is Ticket
)
when { resource.confidential && context.token.actors.contains("web-crawler") };

@id("exports-in-business-hours")
@reason("Exports are for business hours")
forbid (
  principal,
  action == Action::"export_tickets",
  resource
)
unless
{
  context.local.weekday <= 5 &&
  context.local.hour >= 9 &&
  context.local.hour < 17
};

@id("refunds-need-a-strong-sign-in")
@reason("Sign in again, with a second factor")
forbid (
  principal,
  action == Action::"refund",
  resource
)
unless
{
  context.token has amr &&
  context.token.amr.contains("mfa") &&
  context.token has auth_time &&
  context.now.durationSince(context.token.auth_time) < duration("8h")
};

@id("daily-refunds")
@reason("That takes one person's refunds past 200 in 24 hours")
forbid (
  principal,
  action == Action::"refund",
  resource
)
when { context.history.refunded > 200 }
unless { context.approvals >= 1 };

@id("managers-approve-refunds")
permit (
  principal in Role::"manager",
  action == Action::"approve:refund",
  resource
)
when { resource.team in principal.groups };

@id("ask-after-a-confidential-ticket")
forbid (
  principal,
  action in Action::"tag:outbound",
  resource
)
when { context.history.secrets > 0 }
unless { context.confirmed };
