# `appeals check infra` runs these. `appeals apply` passes over them.
- example: personal data also needs the privacy team
  request: { as: ana@example.com, resource: customers, role: viewer, duration: 24h }
  expect:
    status: pending
    steps:
      - { name: owner, status: pending, approvers: [olga@example.com] }
      - { name: privacy, status: blocked, approvers: [privacy@example.com, security@example.com] }

- example: a sole owner cannot approve herself
  request: { as: olga@example.com, resource: customers, role: editor, duration: 24h }
  expect: { error: too few approvers }

- example: an employee sees a dashboard at once
  request: { as: ana@example.com, resource: service-health, role: viewer }
  expect: { status: approved }

- example: an outsider does not
  request: { as: guest@partner.example.com, resource: service-health, role: viewer }
  expect: { status: rejected }

- example: production needs a ticket
  request: { as: ana@example.com, resource: payments, role: reader, duration: 1h }
  expect: { error: ticket }

- example: an SRE breaks the glass at once
  request:
    as: sre-1@example.com
    resource: payments
    role: break-glass
    duration: 1h
    details: { __policy_questions: { ticket: INC-1 } }
  expect: { status: approved }

- example: no one else can
  request: { as: ana@example.com, resource: payments, role: break-glass, duration: 1h }
  expect: { error: NOT_ELIGIBLE }
