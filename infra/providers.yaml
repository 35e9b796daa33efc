# A policy without a version follows the latest.
type: bigquery
urn: acme-warehouse
resources:
  - type: dataset
    policy: { id: warehouse }
    roles: &warehouse-roles
      - { id: viewer, name: Viewer, description: Run queries, permissions: [READER] }
      - { id: editor, name: Editor, description: Change the data too, permissions: [READER, WRITER] }
  - type: table
    policy: { id: warehouse }
    roles: *warehouse-roles
---
type: grafana
urn: acme-grafana
allowed_account_types: [user]
resources:
  - type: dashboard
    policy: { id: dashboards }
    roles:
      - { id: viewer, name: Viewer, permissions: [view] }
---
type: postgres
urn: acme-production
allowed_account_types: [user]
resources:
  - type: database
    policy: { id: production }
    roles:
      - { id: reader, name: Read only, permissions: [pg_read_all_data] }
      - { id: operator, name: Read and write, permissions: [pg_read_all_data, pg_write_all_data] }
      - id: break-glass
        name: Break glass
        permissions: [rds_superuser]
        policy: { id: break-glass }
        eligible: [group:sre]
