//! Keeping the actors that a worker wakes through their wakers on that worker.

use std::any::Any;
use std::cell::RefCell;

use crate::Process;
use crate::actor::Runnable;

thread_local! {
    /// A list of bodies, while [`catch`] runs.
    static CAUGHT: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

/// Gives the actors that `wake` has woken on this thread, for the caller to schedule.
pub(crate) fn catch<P: Process>(wake: impl FnOnce()) -> Vec<Runnable<P>> {
    /// After a panic, they go to the shared queue.
    struct Net<P: Process>(std::marker::PhantomData<P>);
    impl<P: Process> Drop for Net<P> {
        fn drop(&mut self) {
            take::<P>().into_iter().for_each(|body| crate::Actor::inject(Some(body)));
        }
    }
    let _net = Net::<P>(std::marker::PhantomData);
    CAUGHT.set(Some(Box::<Vec<Runnable<P>>>::default()));
    wake();
    take()
}

fn take<P: Process>() -> Vec<Runnable<P>> {
    CAUGHT.take().and_then(|list| list.downcast().ok()).map_or(Vec::new(), |list| *list)
}

pub(crate) fn unless_caught<P: Process>(body: Runnable<P>) -> Option<Runnable<P>> {
    let mut body = Some(body);
    // A thread that is ending has no list any more.
    let _ = CAUGHT.try_with(|caught| {
        let mut caught = caught.borrow_mut();
        let list = caught.as_mut().and_then(|list| list.downcast_mut::<Vec<Runnable<P>>>());
        list.into_iter().for_each(|list| list.extend(body.take()));
    });
    body
}
