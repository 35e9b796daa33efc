//! Who is in a group. It is stored twice: by group in [`MemberBucket`]s, and by person in a [`Membership`].

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::domain::{digest, hex_digest, is_default};

/// How many buckets a group's members are spread over. One transaction can write them all, and each of the largest
/// group's is small enough to rewrite for one person. It is part of the stored format.
const BUCKETS: u8 = 32;

/// Addresses in lower case.
pub type Members = BTreeSet<String>;

/// The groups that one person is in. It is the authority on whether they are in a group now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Membership {
    /// The person's address, in lower case.
    pub person: String,
    pub groups: BTreeSet<String>,
}

/// Those of a group's members whose addresses hash to one number, and which of their memberships are still to be
/// written. No address is in two of the sets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MemberBucket {
    pub group_id: String,
    pub number: u8,
    /// Members whose membership names the group.
    #[serde(skip_serializing_if = "is_default")]
    settled: Members,
    /// Members whose membership may not name the group yet.
    #[serde(skip_serializing_if = "is_default")]
    joining: Members,
    /// Former members whose membership may still name the group.
    #[serde(skip_serializing_if = "is_default")]
    leaving: Members,
}

/// One of the two passes that apply a change to memberships.
#[derive(Clone, Copy, PartialEq)]
pub enum Pass {
    Removals,
    Additions,
}

pub fn members_digest(members: &Members) -> String {
    let addresses: Vec<_> = members.iter().map(String::as_str).collect();
    hex_digest(&addresses.join(" "))
}

impl MemberBucket {
    pub fn members(&self) -> impl Iterator<Item = &String> {
        self.settled.iter().chain(&self.joining)
    }

    pub fn is_empty(&self) -> bool {
        self.settled.is_empty() && self.joining.is_empty() && self.leaving.is_empty()
    }

    pub fn has_work_for(&self, pass: Pass) -> bool {
        match pass {
            Pass::Removals => !self.leaving.is_empty(),
            Pass::Additions => !self.joining.is_empty(),
        }
    }

    /// Marks up to `most` people as done, and returns them. Their memberships must be written with the bucket.
    pub fn take(&mut self, pass: Pass, most: usize) -> Vec<String> {
        let waiting = match pass {
            Pass::Removals => &mut self.leaving,
            Pass::Additions => &mut self.joining,
        };
        let people: Vec<_> = std::iter::from_fn(|| waiting.pop_first())
            .take(most)
            .collect();
        if pass == Pass::Additions {
            self.settled.extend(people.iter().cloned());
        }
        people
    }

    /// The bucket with other members. Anyone who was joining or leaving stays so, one way or the other, which makes
    /// the result right even if their membership has been written since this bucket was read.
    fn with_members(&self, wanted: &Members) -> Self {
        let known = self.members().chain(&self.leaving);
        Self {
            group_id: self.group_id.clone(),
            number: self.number,
            settled: wanted & &self.settled,
            joining: wanted - &self.settled,
            leaving: known
                .filter(|person| !wanted.contains(*person))
                .cloned()
                .collect(),
        }
    }
}

/// The buckets to write so that a group which has the `stored` ones gets the `wanted` members.
pub fn changed_buckets(
    group_id: &str,
    stored: &[&MemberBucket],
    wanted: &Members,
) -> Vec<MemberBucket> {
    let mut by_bucket = vec![Members::new(); BUCKETS.into()];
    for person in wanted {
        by_bucket[usize::from(digest(person.as_bytes())[0] % BUCKETS)].insert(person.clone());
    }
    let changed = (0..BUCKETS).zip(by_bucket).filter_map(|(number, wanted)| {
        let empty = MemberBucket {
            group_id: group_id.into(),
            number,
            ..MemberBucket::default()
        };
        let before = stored.iter().find(|bucket| bucket.number == number);
        let before = before.copied().unwrap_or(&empty);
        Some(before.with_members(&wanted)).filter(|after| after != before)
    });
    changed.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(names: &str) -> Members {
        names.chars().map(String::from).collect()
    }

    #[test]
    fn a_change_over_an_unfinished_one_leaves_no_one_in_doubt_unwritten() {
        let before = MemberBucket {
            settled: set("ab"),
            joining: set("cd"),
            leaving: set("ef"),
            ..MemberBucket::default()
        };
        let after = before.with_members(&set("aceg"));
        assert_eq!(
            [after.settled, after.joining, after.leaving],
            [set("a"), set("ceg"), set("bdf")]
        );
    }
}
