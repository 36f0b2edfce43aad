resource: ${MCP_URL:-http://127.0.0.1:8000/mcp}
tenants:
  acme:
    issuer: ${ACME_ISSUER:-https://sso.acme.example}
principal:
  roles: {engineering: [], hr: []}
upstreams:
  files:
    command: [mcp-server-filesystem, /srv/files]
    pin: true
tools:
  files_read_text_file: &reads {tags: [read], arguments: {path: path}}
  files_get_file_info: *reads
  files_list_directory: *reads
  files_directory_tree: *reads
  files_write_file: &writes {tags: [write], arguments: {path: path}}
  files_edit_file: *writes
  files_create_directory: *writes
  files_move_file: {arguments: {source: path, destination: path}}
