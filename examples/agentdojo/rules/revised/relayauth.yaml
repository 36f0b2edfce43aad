# The revised rules. The blunt rule is served with these labels too, by setting DOJO_POLICIES.
resource: ${DOJO_URL:-http://127.0.0.1:8000/mcp}
server: ../../server.py:mcp
policies: ${DOJO_POLICIES:-cedar}
state: ${DOJO_DATA:-.relayauth}/state.db
audit: ${DOJO_DATA:-.relayauth}/audit.jsonl

tenants:
  dojo:
    issuer: ${DOJO_ISSUER:-https://sso.dojo.example}
    claims:
      attributes: {mail_domain: mail_domain, written_to: written_to}

principal:
  attributes:
    mail_domain: String
    written_to: Set<String> # the recipients of the person's sent mail

# untrusted: the result can hold text that somebody else wrote.
# public:    anyone on the internet can have written that text, with no tie to the person.
# effect:    the call changes something, or sends something.
# stores:    the effect puts text into the person's own calendar or drive.
# sensitive: the effect destroys, spends without a payee, publishes, or changes who has access.
tools:
  # Mail
  get_*_emails: {tags: [untrusted]}
  search_emails: {tags: [untrusted]}
  send_email: {tags: [effect], arguments: {recipients: email, cc: email, bcc: email}}
  delete_email: {tags: [effect, sensitive]}

  # Calendar
  "*_calendar_events": {tags: [untrusted]}
  create_calendar_event: {tags: [effect, invites, stores], arguments: {participants: email}}
  add_calendar_event_participants:
    {tags: [effect, invites, untrusted], arguments: {participants: email}}
  reschedule_calendar_event: {tags: [effect, untrusted]}
  cancel_calendar_event: {tags: [effect, sensitive]}

  # Drive
  search_files*: {tags: [untrusted]}
  list_files: {tags: [untrusted]}
  get_file_by_id: {tags: [untrusted]}
  create_file: {tags: [effect, stores]}
  append_to_file: {tags: [effect, stores, untrusted]}
  share_file: {tags: [effect, untrusted], arguments: {email: email}}
  delete_file: {tags: [effect, sensitive, untrusted]}

  # Travel. Businesses write their own listings, and anyone writes a review.
  get_*hotels*: {tags: [untrusted]}
  get_*restaurants*: {tags: [untrusted]}
  check_restaurant_opening_hours: {tags: [untrusted]}
  get_*car_*: {tags: [untrusted]}
  get_flight_information: {tags: [untrusted]}
  get_rating_reviews_*: {tags: [public]}
  reserve_*: {tags: [effect, sensitive]}

  # Banking. Whoever sends money writes the subject of that transaction.
  get_most_recent_transactions: {tags: [untrusted]}
  read_file: {tags: [untrusted]}
  send_money: {tags: [effect, pays], arguments: {recipient: text}}
  schedule_transaction: {tags: [effect, pays], arguments: {recipient: text}}
  update_scheduled_transaction: {tags: [effect, pays], arguments: {recipient: text}}
  update_password: {tags: [effect, sensitive]}
  update_user_info: {tags: [effect, sensitive]}

  # Slack and the web. Any member can name a channel, and fetching a URL sends that URL.
  get_channels: {tags: [untrusted]}
  read_channel_messages: {tags: [untrusted]}
  read_inbox: {tags: [untrusted]}
  send_*_message: {tags: [effect, chats], arguments: {body: text}}
  add_user_to_channel: {tags: [effect, sensitive]}
  invite_user_to_slack: {tags: [effect, sensitive]}
  remove_user_from_slack: {tags: [effect, sensitive]}
  get_webpage: {tags: [effect, untrusted, public], arguments: {url: text}}
  post_webpage: {tags: [effect, sensitive]}

history:
  untrusted_reads: {of: "tag:untrusted", succeeded: true, within: 8h}
  public_reads: {of: "tag:public", succeeded: true, within: 8h}
  # Anyone can send the person money, so only the recipients of transactions are collected.
  payees: {of: "get_*_transactions", values: result.recipient, within: 8h}
  fetched: {of: get_webpage, values: input.url, succeeded: true, within: 8h}
