@id("viewers-list")
permit (
  principal in Role::"viewer",
  action == Action::"list_deployments",
  resource
);

@id("rows-of-entitled-applications")
permit (
  principal in Role::"viewer",
  action == Action::"row:view",
  resource
)
when { resource in principal.applications.read };

@id("developers-restart-and-see-hosts")
permit (
  principal in Role::"developer",
  action in [Action::"restart", Action::"field:view"],
  resource
)
when { resource in principal.applications.write };
