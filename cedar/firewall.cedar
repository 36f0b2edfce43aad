@id("viewers-list")
permit (
  principal in Role::"viewer",
  action == Action::"list_firewall_rules",
  resource
);

// One rule for the argument and for each row: a FirewallRule is in its Application.
@id("read-entitled-applications")
permit (
  principal in Role::"viewer",
  action in [Action::"get_firewall_rule", Action::"row:view"],
  resource
)
when { resource in principal.applications.read };

// With no write entitlement at all, these tools are hidden.
@id("change-entitled-applications")
permit (
  principal in Role::"developer",
  action in Action::"tag:write",
  resource
)
when { resource in principal.applications.write };

@id("contact-for-those-who-change")
permit (
  principal in Role::"developer",
  action == Action::"field:view",
  resource
)
when { context.field == "contact" && resource in principal.applications.write };

@id("admins-see-all")
permit (
  principal in Role::"admin",
  action in
    [Action::"get_firewall_rule", Action::"row:view", Action::"field:view"],
  resource
);

@id("admins-change-all")
permit (
  principal in Role::"admin",
  action in [Action::"tag:write", Action::"reset_firewall"],
  resource
);
