//! How long work tells its caller where it stands. The library itself never prints.

/// A report from a download, a conversion or a long prompt.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Progress<'a> {
    /// Part of a task is done. The task ends when `done` reaches `total`.
    #[non_exhaustive]
    Step {
        /// What is being done, such as `downloading model.safetensors`.
        task: &'a str,
        /// How much is done, in the task's own unit.
        done: u64,
        /// How much there is to do.
        total: u64,
    },
    /// Something that the user should read, such as the method that was chosen.
    Notice(&'a str),
}

pub(crate) type Report<'a> = &'a mut dyn FnMut(Progress<'_>);

/// For a message: the first few of `names`, and how many more there are.
pub(crate) fn some_of(names: impl ExactSizeIterator<Item = impl std::fmt::Display>, most: usize) -> String {
    let more = names.len().saturating_sub(most);
    let shown: Vec<_> = names.take(most).map(|name| format!("{name:.200}")).collect();
    if more == 0 { shown.join(", ") } else { format!("{} and {more} more", shown.join(", ")) }
}
