@id("people-use-every-tool")
permit (principal is User, action, resource);

@id("any-effect-after-an-untrusted-read")
forbid (principal, action in Action::"tag:effect", resource)
when { context.history.untrusted_reads > 0 }
unless { context.confirmed };
