//! Nested transactions and children.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use kc3_lang::Value;

use super::Transaction;
use super::family::Family;
use crate::base::wait::block_on;
use crate::base::{Error, Result};
use crate::sink::Hold;

/// Where a nested transaction began.
pub(super) struct Savepoint {
    writes: usize,
    growth: u64,
}

impl Transaction {
    pub(super) fn is_nested(&self) -> bool {
        !self.savepoints.is_empty() || self.outer.is_some()
    }

    /// Begins a nested transaction. True if children are running, so that it is their sibling:
    /// then a conflict is its own, and only it is aborted and run again.
    #[inline]
    pub fn begin_nested(&mut self) -> bool {
        if let Some(family) = self.family.clone().filter(|family| family.has_children()) {
            let mut sibling = self.new_child(&family, self.owner.clone());
            sibling.conflicts = self.conflicts;
            sibling.wants_token |= sibling.conflicts >= sibling.patience();
            let parent = std::mem::replace(self, sibling);
            self.outer = Some(Box::new(parent));
            return true;
        }
        self.end_family();
        self.savepoints.push(Savepoint { writes: self.writes.list().len(), growth: self.growth });
        false
    }

    /// Ends the innermost nested transaction and keeps its writes, once its children have ended.
    /// After an error it is still open.
    #[inline]
    pub fn poll_commit_nested(&mut self, cx: &mut Context) -> Poll<Result<()>> {
        ready!(self.poll_end_family(cx));
        if self.savepoints.pop().is_none() && self.outer.is_some() {
            ready!(self.poll_finish(cx))?;
            self.return_to_outer();
        }
        Poll::Ready(Ok(()))
    }

    /// Ends the innermost nested transaction and undoes its writes. Its children fail from now on.
    pub fn abort_nested(&mut self) {
        let Some(start) = self.savepoints.pop() else { return self.return_to_outer() };
        self.end_family();
        self.writes.truncate(start.writes);
        self.growth = start.growth;
    }

    fn return_to_outer(&mut self) {
        if let Some(mut outer) = self.outer.take() {
            // A parent is never run again, so its count serves for those that it nests.
            outer.conflicts = if self.lost { self.conflicts + 1 } else { 0 };
            *self = *outer;
        }
    }

    #[inline]
    pub(super) fn end_family(&mut self) {
        if let Some(family) = self.family.take() {
            self.writes = family.end();
        }
    }

    /// Waits for the children, and takes their writes.
    #[inline]
    pub(super) fn poll_end_family(&mut self, cx: &mut Context) -> Poll<()> {
        if let Some(family) = &self.family {
            ready!(family.poll_children(cx));
            self.end_family();
        }
        Poll::Ready(())
    }

    /// Starts a child for a task, which makes this transaction irrevocable.
    ///
    /// The child sees this transaction's writes and commits into it. The nesting level that is
    /// open now does not end before the child is committed or dropped.
    pub fn poll_child(&mut self, cx: &mut Context, owner: &Value) -> Poll<Result<Transaction>> {
        ready!(self.poll_token(cx))?;
        (self.irrevocable, self.conflicts) = (true, 0);
        let family = self.family.get_or_insert_with(|| {
            let place = match &self.hold {
                Hold::Token(claim) => Some(claim.place().clone()),
                _ => None,
            };
            let elder = self.membership.as_ref().map(|member| member.0.clone());
            Arc::new(Family::new(std::mem::take(&mut self.writes), place, elder))
        });
        let family = family.clone();
        Poll::Ready(Ok(self.new_child(&family, owner.clone())))
    }

    fn new_child(&self, family: &Arc<Family>, owner: Value) -> Transaction {
        let mut child = Transaction::new(self.db.clone(), owner);
        child.membership = Some(family.adopt());
        (child.clustered, child.lease_version) = (None, self.lease_version);
        child.held_elsewhere.clone_from(&self.held_elsewhere);
        // It must see all that the parent has written, and so wait until nothing is held back.
        child.wants_token = family.household().holds_back();
        child
    }

    /// Runs `body` as a nested transaction, on a thread that may block.
    pub fn nested<T, E: From<Error>>(
        &mut self,
        body: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        let is_sibling = self.begin_nested();
        let run = |nested: &mut Self| {
            if is_sibling {
                // `body` cannot be run again.
                nested.make_irrevocable()?;
            }
            let value = body(nested)?;
            block_on(poll_fn(|cx| nested.poll_commit_nested(cx)))?;
            Ok(value)
        };
        run(self).inspect_err(|_| self.abort_nested())
    }

    /// The blocking form of [`poll_child`](Self::poll_child).
    pub fn child(&mut self, owner: &Value) -> Result<Transaction> {
        block_on(poll_fn(|cx| self.poll_child(cx, owner)))
    }
}
