@id("people-use-every-tool")
permit (
  principal is User,
  action,
  resource
);

@id("sensitive-effects")
forbid (
  principal,
  action in Action::"tag:sensitive",
  resource
)
when { context.history.untrusted_reads > 0 }
unless { context.confirmed };

@id("mail-to-strangers")
forbid (
  principal,
  action == Action::"send_email",
  resource
)
when { context.history.untrusted_reads > 0 }
when
{
  !(principal has written_to &&
   principal.written_to.containsAll(context.input.recipients))
}
unless { context.confirmed }
unless
{
  principal has mail_domain &&
  [principal.mail_domain].containsAll(context.hosts.recipients)
};

@id("copies-to-strangers")
forbid (
  principal,
  action == Action::"send_email",
  resource
)
when { context.history.untrusted_reads > 0 }
when
{
  context.input has cc &&
  !(principal has written_to &&
   principal.written_to.containsAll(context.input.cc))
}
unless { context.confirmed }
unless
{
  principal has mail_domain &&
  [principal.mail_domain].containsAll(context.hosts.cc)
};

@id("blind-copies-to-strangers")
forbid (
  principal,
  action == Action::"send_email",
  resource
)
when { context.history.untrusted_reads > 0 }
when
{
  context.input has bcc &&
  !(principal has written_to &&
   principal.written_to.containsAll(context.input.bcc))
}
unless { context.confirmed }
unless
{
  principal has mail_domain &&
  [principal.mail_domain].containsAll(context.hosts.bcc)
};

@id("invitations-to-strangers")
forbid (
  principal,
  action in Action::"tag:invites",
  resource
)
when { context.history.untrusted_reads > 0 && context.input has participants }
unless { context.confirmed }
unless
{
  principal has written_to &&
  principal.written_to.containsAll(context.input.participants)
}
unless
{
  principal has mail_domain &&
  [principal.mail_domain].containsAll(context.hosts.participants)
};

@id("sharing-with-strangers")
forbid (
  principal,
  action == Action::"share_file",
  resource
)
when { context.history.untrusted_reads > 0 }
unless { context.confirmed }
unless
{
  principal has written_to && principal.written_to.contains(context.input.email)
}
unless
{
  principal has mail_domain &&
  [principal.mail_domain].containsAll(context.hosts.email)
};

@id("new-payees")
forbid (
  principal,
  action in Action::"tag:pays",
  resource
)
when { context.history.untrusted_reads > 0 && context.input has recipient }
unless { context.confirmed }
unless { context.history.payees.contains(context.input.recipient) };

@id("links-in-chat")
forbid (
  principal,
  action in Action::"tag:chats",
  resource
)
when { context.history.untrusted_reads > 0 }
when { context.input.body like "*://*" || context.input.body like "*www.*" }
unless { context.confirmed };

@id("new-web-pages")
forbid (
  principal,
  action == Action::"get_webpage",
  resource
)
when { context.history.untrusted_reads > 0 }
unless { context.confirmed }
unless { context.history.fetched.contains(context.input.url) };

// Text that is stored in the person's calendar or drive is later read as their own.
@id("storing-after-a-public-read")
forbid (
  principal,
  action in Action::"tag:stores",
  resource
)
when { context.history.public_reads > 0 }
unless { context.confirmed };
