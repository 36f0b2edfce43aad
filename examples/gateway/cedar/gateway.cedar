@id("staff-read")
permit (
  principal in Role::"staff",
  action in [
    Action::"notes_search",
    Action::"list_employees",
    Action::"get_salaries",
    Action::"get_operation_info",
    Action::"execute_graphql"
  ],
  resource
);

@id("own-departments-notes")
permit (principal in Role::"staff", action == Action::"row:view", resource is Note)
when { principal has department && resource.department == principal.department };

@id("editors-delete")
permit (principal in Role::"editor", action == Action::"notes_delete", resource);

@id("small-pages")
@reason("Ask for at most 50 notes at a time")
forbid (principal, action == Action::"notes_search", resource)
when { context.input.limit > 50 };
