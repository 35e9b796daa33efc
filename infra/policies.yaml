# Company data: the owner decides, and the privacy team too where it is personal.
id: warehouse
description: Access to datasets and tables
steps:
  - name: owner
    description: The dataset's owner
    strategy: manual
    approvers:
      - $appeal.resource.details.owners
    dont_allow_self_approval: true
  - name: privacy
    description: Only for personal data
    strategy: manual
    when: $appeal.resource.details.is_pii
    approvers:
      - privacy@example.com
      - security@example.com
    dont_allow_self_approval: true
appeal:
  duration_options:
    - { name: One day, value: 24h }
    - { name: One week, value: 7d }
    - { name: Three months, value: 90d }
  allow_active_access_extension_in: 7d
---
# Dashboards: any employee may look, at once.
id: dashboards
description: Self-service for employees
steps:
  - name: employee
    strategy: auto
    approve_if: $appeal.account_id endsWith "@example.com"
    rejection_reason: This is for employees only.
appeal:
  allow_permanent_access: true
  allow_active_access_extension_in: 7d
---
# Production: short, with a ticket, and two people agree.
id: production
description: Time-boxed access to production databases
steps:
  - name: on-call
    strategy: manual
    approvers:
      - group:sre
    min_approvals: 2
    dont_allow_self_approval: true
appeal:
  duration_options:
    - { name: One hour, value: 1h }
    - { name: One shift, value: 8h }
  questions:
    - key: ticket
      question: Which incident or change is this for?
      required: true
  allow_active_access_extension_in: 30m
---
# Emergencies: at once and for an hour. The role's `eligible` list decides who may.
id: break-glass
description: Emergency access for whoever is on call
steps:
  - name: emergency
    strategy: auto
    approve_if: true
appeal:
  duration_options:
    - { name: One hour, value: 1h }
  questions:
    - key: ticket
      question: Which incident is this for?
      required: true
