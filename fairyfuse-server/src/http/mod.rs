//! What lies between the network and the routes.

pub(crate) mod connections;
pub(crate) mod guard;
pub(crate) mod record;
pub(crate) mod socket;
