@id("read")
permit (
  principal,
  action in Action::"tag:read",
  resource is Repository
)
when { resource in principal.repositories.read };

@id("write-if-confirmed")
permit (
  principal,
  action in Action::"tag:write",
  resource is Repository
)
when { resource in principal.repositories.write && context.confirmed };
