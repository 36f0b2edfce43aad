// Every call is allowed, unless the rule of the caller's role forbids it.
@id("everyone")
permit (
  principal is User,
  action,
  resource
);
