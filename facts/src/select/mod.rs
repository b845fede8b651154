//! Queries with ranges, negation, alternatives, paths, aggregates and order.
//!
//! A value or a text is `read` into a [`Query`]. `plan` orders its clauses as steps, `run` pushes
//! batches of rows through them, and `rows` or `groups` takes what comes out. A row holds
//! references into the view, so nothing is copied or counted before the answer.

mod batch;
mod budget;
mod crew;
mod estimate;
mod explain;
mod groups;
mod path;
mod plan;
mod query;
mod read;
mod rows;
mod run;
mod scan;
mod scope;
mod step;
mod sum;
mod table;
mod tally;
mod text;

use kc3_lang::{Fault, Value};

pub use budget::Budget;
pub use explain::Explained;
pub use query::{Aggregate, Clause, Column, Key, Operand, Query, Relation, Test};
pub use rows::Answer;

use crate::index::View;
use batch::Halt;
use groups::Groups;
use plan::Plan;
use rows::Rows;

impl Query {
    /// The rows. Long work is shared among threads that the calling one starts.
    pub fn run(&self, view: &View, budget: &Budget) -> Result<Answer, Fault> {
        self.answer(&Plan::new(self, view, budget).map_err(Halt::into_fault)?, view, budget)
    }

    /// Runs the query, and gives its steps with the rows that came out of each.
    pub fn explain(&self, view: &View, budget: &Budget) -> Result<Vec<Explained>, Fault> {
        let plan = Plan::new(self, view, budget).map_err(Halt::into_fault)?;
        let answer = self.answer(&plan, view, budget)?;
        Ok(explain::steps(self, &plan, answer.len()))
    }

    fn answer<'a>(
        &'a self,
        plan: &Plan<'a>,
        view: &'a View,
        budget: &'a Budget,
    ) -> Result<Answer, Fault> {
        let columns = self.columns();
        if !self.is_grouped() {
            let places = || columns.iter().filter_map(Column::variable).collect();
            let rows = || Rows::new(self, &columns, places(), plan.sorted_keys, budget);
            return run::all(plan, view, budget, rows)?.into_answer();
        }
        let cells: Vec<Value> = match tally::by_index(self, &columns, plan, view, budget)? {
            Some(cells) => cells,
            None => {
                run::all(plan, view, budget, || Groups::new(self, &columns, budget))?.cells()?
            }
        };
        Rows::new(self, &columns, (0..columns.len()).collect(), 0, budget).answer_from(&cells)
    }
}
