// Both tenants have an app-alpha. Without this, each would see the other's rules for it.
@id("tenant-wall")
forbid (
  principal,
  action == Action::"row:view",
  resource
)
unless { resource.tenant == principal.tenant };

@id("no-telnet")
@reason("Telnet (port 23) is never opened")
forbid (
  principal,
  action == Action::"add_firewall_rule",
  resource
)
when { context.input.port == 23 };

// Becomes a 403 challenge for the scope.
@id("production-needs-scope")
forbid (
  principal,
  action == Action::"add_firewall_rule",
  resource
)
when { context.input.environment == "production" }
unless { context.scopes.contains("firewall:production") };

// Becomes a question to the person.
@id("ssh-needs-confirmation")
forbid (
  principal,
  action == Action::"add_firewall_rule",
  resource
)
when { context.input.port == 22 }
unless { context.confirmed };

// The rule is loaded by its id before the tool runs.
@id("owners-delete")
@reason("Only its owner, or an admin, deletes this rule")
forbid (
  principal,
  action == Action::"delete_firewall_rule",
  resource
)
when { resource has owner && resource.owner != principal.subject }
unless { principal in Role::"admin" };
