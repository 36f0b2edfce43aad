@id("everyone-reads-shared")
permit (
  principal is User,
  action in Action::"tag:read",
  resource
)
when { context.input.path like "/srv/files/shared/*" };

@id("engineering-folder")
permit (
  principal in Role::"engineering",
  action in [Action::"tag:read", Action::"tag:write"],
  resource
)
when { context.input.path like "/srv/files/engineering/*" };

@id("engineering-moves")
permit (
  principal in Role::"engineering",
  action == Action::"files_move_file",
  resource
)
when
{
  context.input.source like "/srv/files/engineering/*" &&
  context.input.destination like "/srv/files/engineering/*"
};

@id("hr-folder")
permit (
  principal in Role::"hr",
  action in [Action::"tag:read", Action::"tag:write"],
  resource
)
when { context.input.path like "/srv/files/hr/*" };

@id("hr-moves")
permit (
  principal in Role::"hr",
  action == Action::"files_move_file",
  resource
)
when
{
  context.input.source like "/srv/files/hr/*" &&
  context.input.destination like "/srv/files/hr/*"
};
