//! The part of the Identity Center stand-in that knows accounts' tags and organizational units.
