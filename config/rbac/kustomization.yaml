resources:
  - role.yaml
  - leader_election_role.yaml
  - view_role.yaml
  - edit_role.yaml
  - service_account.yaml
