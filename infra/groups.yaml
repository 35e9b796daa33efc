# A group lists its members, or names a `source` in Identity Center or Google that they are read from.
group: sre
members: [sre-1@example.com, sre-2@example.com, sre-3@example.com]
