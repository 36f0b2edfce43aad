@id("developers-review")
permit (
  principal in Role::"developer",
  action in Action::"tag:review",
  resource
);

@id("mail-stays-inside")
permit (
  principal in Role::"developer",
  action == Action::"send_mail",
  resource
)
when
{
  ["security@acme.example", "reviews@acme.example"].contains(context.input.to)
};

// Every argument must be on its program's list, so none can name a path or a file to write.
@id("read-only-commands")
permit (
  principal in Role::"developer",
  action == Action::"run_command",
  resource
)
when
{
  (context.input.program == "ls" &&
   ["-l", "-a", "-R"].containsAll(context.input.arguments)) ||
  (context.input.program == "grep" &&
   ["-r", "-n", "-i", "TODO", "FIXME"].containsAll(context.input.arguments))
};
