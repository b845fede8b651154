//! The open transactions of an actor. Every function here may give `Wait` and be called again.

use super::handle;
use kc3_facts::{Database, Error, Gate, Ticket, Transaction};
use kc3_lang::bytecode::PRIMITIVES;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_scheduler::{Job, Turn, offload};
use kc3_vm::Transactions as _;
use kc3_vm::{Builtin, Context, Outcome, Process, State, Stop, World};
use std::any::Any;
use std::pin::Pin;

type Errand = Job<(Box<Transaction>, Box<dyn Any + Send>)>;

/// The transaction on one database.
pub(super) struct Open {
    identity: u64,
    /// Where it begins in `levels`.
    outermost: usize,
    /// The level that a conflict goes back to: that one, or a sibling of running children.
    rerun_at: usize,
    /// `None` while it is on another thread for long work.
    transaction: Option<Box<Transaction>>,
    errand: Option<Errand>,
    /// Whether the errand's result is still wanted.
    awaits_errand: bool,
    /// Nested levels that were rolled back while it was away.
    aborts_due: usize,
}

/// One `with_transaction` in progress.
struct Level {
    /// An index into `open`.
    open: usize,
    /// The `rerun_at` of its transaction before it began.
    rerun_before: usize,
    /// What `def` replaced, if the database is the environment's.
    replaced: Vec<(Sym, Sym, Option<Value>)>,
}

#[derive(Default)]
pub(super) struct Transactions {
    open: Vec<Open>,
    levels: Vec<Level>,
    /// For `begin` to take up: one that lost a conflict, or a child of a parent's.
    prepared: Vec<Transaction>,
    /// What a read outside a transaction waits for on a cluster.
    barrier: Option<Ticket<()>>,
    /// The gate of the last commit that had to wait, or went to another thread.
    committing: Option<Gate>,
    /// Those of commits that were withdrawn too late, and are not decided yet.
    unsettled: Vec<Gate>,
    pub(super) conflicts: u64,
}

impl Open {
    #[inline]
    pub fn here(&mut self, turn: &mut Turn<'_, Process>) -> Result<&mut Transaction, Stop> {
        if self.errand.is_some() {
            self.await_errand(turn)?;
        }
        Ok(self.transaction.as_mut().expect("without an errand it is here"))
    }

    fn await_errand(
        &mut self,
        turn: &mut Turn<'_, Process>,
    ) -> Result<Option<Box<dyn Any + Send>>, Stop> {
        let Some(errand) = &mut self.errand else { return Ok(None) };
        let (mut transaction, result) =
            Context::poll_likely(turn, |cx| Pin::new(&mut *errand).poll(cx))?;
        (0..std::mem::take(&mut self.aborts_due)).for_each(|_| transaction.abort_nested());
        (self.transaction, self.errand) = (Some(transaction), None);
        Ok(self.awaits_errand.then_some(result))
    }

    /// Does `work` here, or on another thread if `is_long` says so. `own` makes a copy that can go there.
    #[inline]
    pub fn perform<
        T: Send + 'static,
        W: FnOnce(&mut Transaction) -> kc3_facts::Result<T> + Send + 'static,
    >(
        &mut self,
        turn: &mut Turn<'_, Process>,
        is_long: fn(&Transaction) -> bool,
        work: impl FnOnce(
            &mut Transaction,
            &mut Turn<'_, Process>,
        ) -> Result<kc3_facts::Result<T>, Stop>,
        own: impl FnOnce() -> W,
    ) -> Result<T, Stop> {
        let done = if self.errand.is_some() { self.await_errand(turn)? } else { None };
        let result = match done.and_then(|result| result.downcast().ok()) {
            Some(result) => *result,
            None if let Some(mut transaction) = self.transaction.take_if(|it| is_long(it)) => {
                let work = own();
                self.awaits_errand = true;
                self.errand = Some(offload(move || {
                    let result: Box<dyn Any + Send> = Box::new(work(&mut transaction));
                    (transaction, result)
                }));
                let result = self.await_errand(turn)?.and_then(|result| result.downcast().ok());
                *result.expect("the errand gives the type of its work")
            }
            None => work(self.here(turn)?, turn)?,
        };
        result.map_err(|error| self.stop(error))
    }

    pub fn stop(&self, error: Error) -> Stop {
        match error {
            Error::Conflict => Stop::Conflict(self.rerun_at),
            error => Stop::Fault(error.into()),
        }
    }

    fn secure(&mut self, turn: &mut Turn<'_, Process>) -> Result<(), Stop> {
        let transaction = self.here(turn)?;
        Context::poll_likely(turn, |cx| transaction.poll_irrevocable(cx))?
            .map_err(|error| self.stop(error))
    }
}

impl Transactions {
    #[inline]
    pub fn of(state: &mut State) -> &mut Self {
        state.transactions()
    }

    /// The transaction on that database, if one is open. For any other, its use is an outside effect.
    #[inline]
    pub(super) fn on(
        &mut self,
        turn: &mut Turn<'_, Process>,
        database: &Database,
    ) -> Result<Option<&mut Open>, Stop> {
        let identity = database.identity();
        self.open
            .iter_mut()
            .filter(|open| open.identity != identity)
            .try_for_each(|open| open.secure(turn))?;
        if self.open.len() > 1 {
            self.introduce_all();
        }
        Ok(self.open.iter_mut().find(|open| open.identity == identity))
    }

    /// Tells a transaction which tokens of other databases this actor holds.
    pub(super) fn introduce(&self, transaction: &mut Transaction) {
        transaction.set_enclosing(self.open.iter().filter_map(|open| open.transaction.as_deref()));
    }

    fn introduce_all(&mut self) {
        for at in 0..self.open.len() {
            if let Some(mut transaction) = self.open[at].transaction.take() {
                self.introduce(&mut transaction);
                self.open[at].transaction = Some(transaction);
            }
        }
    }

    /// Has a commit withdrawn if this actor stops waiting for it, and the actor's end wait if that
    /// comes too late.
    pub(super) fn oversee(&mut self, transaction: &mut Transaction) {
        self.committing = Some(transaction.gate());
    }

    /// Waits until a read outside a transaction will see every acknowledged write.
    #[inline]
    pub(super) fn catch_up(
        &mut self,
        turn: &mut Turn<'_, Process>,
        database: &Database,
    ) -> Result<(), Stop> {
        let Some(mut barrier) = self.barrier.take().or_else(|| database.read_barrier()) else {
            return Ok(());
        };
        let passed = Context::poll_likely(turn, |cx| Pin::new(&mut barrier).poll(cx));
        self.barrier = passed.is_err().then_some(barrier);
        passed?.map_err(|error| Stop::Fault(error.into()))
    }

    /// Notes a `def` inside a transaction on the environment's database.
    pub(super) fn note_definition(
        &mut self,
        database: &Database,
        replaced: (Sym, Sym, Option<Value>),
    ) {
        let open = self.open.iter().position(|open| open.identity == database.identity());
        self.levels
            .iter_mut()
            .rfind(|level| Some(level.open) == open)
            .into_iter()
            .for_each(|level| level.replaced.push(replaced.clone()));
    }
}

impl kc3_vm::Transactions for Transactions {
    #[inline]
    fn is_open(&self) -> bool {
        !self.open.is_empty()
    }

    fn innermost_level(&self) -> usize {
        self.levels.len().saturating_sub(1)
    }

    fn secure(&mut self, turn: &mut Turn<'_, Process>) -> Result<(), Stop> {
        self.open.iter_mut().try_for_each(|open| open.secure(turn))
    }

    fn abandon_wait(&mut self) {
        self.barrier = None;
        self.unsettled.extend(self.committing.take());
        self.unsettled.retain(|gate| !gate.close());
        self.open.iter_mut().for_each(|open| open.awaits_errand = false);
    }

    fn let_go(&mut self) -> bool {
        self.abandon_wait();
        *self = Transactions { unsettled: std::mem::take(&mut self.unsettled), ..Self::default() };
        self.unsettled.is_empty()
    }

    fn may_end(&mut self, turn: &mut Turn<'_, Process>) -> bool {
        self.abandon_wait();
        let mut gates = self.unsettled.iter();
        gates.all(|gate| Context::poll_likely(turn, |cx| gate.poll_close(cx)).is_ok())
    }

    fn roll_back(&mut self, level: usize, reruns: bool, world: &World) {
        while self.levels.len() > level {
            let Some(Level { open: index, rerun_before, replaced }) = self.levels.pop() else {
                break;
            };
            replaced
                .into_iter()
                .rev()
                .for_each(|(module, name, old)| drop(world.define(module, name, old)));
            let open = &mut self.open[index];
            open.rerun_at = rerun_before;
            match &mut open.transaction {
                _ if open.outermost == self.levels.len() => {
                    let transaction =
                        self.open.pop().and_then(|open| open.transaction).filter(|_| reruns);
                    self.prepared.extend(transaction.map(|mut transaction| {
                        transaction.restart();
                        *transaction
                    }));
                }
                Some(transaction) => transaction.abort_nested(),
                None => open.aborts_due += 1,
            }
        }
        self.introduce_all();
        self.conflicts += u64::from(reruns);
        if !reruns {
            self.prepared.clear();
        }
    }
}

pub(super) fn begin(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let handle = handle(&arguments[0]).map_err(|fault| fault.within("Facts.with_transaction"))?;
    let database = &handle.database;
    let owner = cx.me();
    let transactions = Transactions::of(cx.state);
    let level = transactions.levels.len();
    let mut rerun_before = level;
    let index = match transactions.on(cx.turn, database)? {
        Some(open) => {
            rerun_before = open.rerun_at;
            if open.here(cx.turn)?.begin_nested() {
                open.rerun_at = level;
            }
            let outermost = open.outermost;
            transactions.levels[outermost].open
        }
        None => {
            let identity = database.identity();
            let prepared =
                transactions.prepared.iter().position(|it| it.database_identity() == identity);
            let transaction = Some(Box::new(
                prepared.map_or_else(|| handle.begin(owner), |at| transactions.prepared.remove(at)),
            ));
            transactions.open.push(Open {
                identity,
                outermost: level,
                rerun_at: level,
                transaction,
                errand: None,
                awaits_errand: false,
                aborts_due: 0,
            });
            if transactions.open.len() > 1 {
                transactions.introduce_all();
            }
            transactions.open.len() - 1
        }
    };
    transactions.levels.push(Level { open: index, rerun_before, replaced: Vec::new() });
    Ok(Value::VOID)
}

pub(super) fn commit(cx: &mut Context<'_, '_>, _: &mut [Value]) -> Outcome {
    let transactions = Transactions::of(cx.state);
    let level = transactions.innermost_level();
    let index = transactions
        .levels
        .last()
        .ok_or_else(|| Fault::expected("an open transaction", &Value::VOID))?
        .open;
    let open = &mut transactions.open[index];
    if open.outermost == level {
        let committing = &mut transactions.committing;
        if let Some(long) = open.transaction.as_mut().filter(|it| it.commit_is_long()) {
            *committing = Some(long.gate());
        }
        open.perform(
            cx.turn,
            Transaction::commit_is_long,
            |transaction, turn| {
                let polled = Context::poll_likely(turn, |cx| transaction.poll_commit(cx));
                polled.inspect_err(|_| *committing = Some(transaction.gate()))
            },
            || Transaction::commit,
        )?;
        transactions.open.pop();
        transactions.introduce_all();
    } else {
        let transaction = open.here(cx.turn)?;
        Context::poll_likely(cx.turn, |cx| transaction.poll_commit_nested(cx))?
            .map_err(|error| open.stop(error))?;
        open.rerun_at = transactions.levels[level].rerun_before;
    }
    let replaced = transactions.levels.pop().map(|level| level.replaced).unwrap_or_default();
    transactions
        .levels
        .iter_mut()
        .rfind(|level| level.open == index)
        .into_iter()
        .for_each(|level| level.replaced.extend(replaced.clone()));
    cx.charge(100);
    Ok(Value::VOID)
}

static CHILD: Builtin = Builtin::native("child()", "", |cx, _| {
    let (databases, task) = cx.captured.take().into_pair();
    let run = cx.world().library.value(Sym::new(PRIMITIVES), sym!("in_transactions"));
    Err(Stop::call(run.unwrap_or_default(), [databases, task]))
});

/// A process that runs `task` as a child of each transaction that this actor has open. The
/// caller is an effect, so they are irrevocable already.
pub(crate) fn child_process(cx: &mut Context<'_, '_>, task: &Value) -> Result<Process, Stop> {
    if !cx.is_in_transaction() {
        return Ok(cx.new_process(task.clone()));
    }
    let owner = cx.me();
    let mut children: Vec<Transaction> = Vec::new();
    for open in &mut Transactions::of(cx.state).open {
        let transaction = open.here(cx.turn)?;
        let child = Context::poll_likely(cx.turn, |cx| transaction.poll_child(cx, &owner))?;
        children.push(child.map_err(|error| open.stop(error))?);
    }
    let databases = children.iter().map(|child| super::to_value(child.into())).collect();
    let mut process =
        cx.new_process(CHILD.with_captured(Value::tuple([databases, task.clone()]), Value::VOID));
    Transactions::of(&mut process.state).prepared = children;
    Ok(process)
}
