//! A model that is borrowed or shared.

use std::ops::Deref;
use std::sync::Arc;

use super::Model;

/// How a context holds its model.
pub(crate) enum Handle<'m, K> {
    Borrowed(&'m Model<K>),
    Shared(Arc<Model<K>>),
}

impl<K> Deref for Handle<'_, K> {
    type Target = Model<K>;

    fn deref(&self) -> &Model<K> {
        match self {
            Self::Borrowed(model) => model,
            Self::Shared(model) => model,
        }
    }
}
