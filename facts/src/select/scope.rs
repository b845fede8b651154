//! Which clause binds a variable, and so which must wait for it. This gives a query its meaning,
//! whatever the order of its clauses.

use kc3_lang::Fault;
use smallvec::SmallVec;

use super::query::{Clause, Operand, Query};
use crate::base::stripes::members;
use crate::query::{Part, Term};

/// Variables, by their numbers.
#[derive(Clone, Default)]
pub(super) struct Set(SmallVec<[u64; 2]>);

impl Set {
    #[inline]
    pub fn has(&self, number: usize) -> bool {
        self.0.get(number / 64).is_some_and(|word| word >> (number % 64) & 1 != 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        (0..).zip(&self.0).flat_map(|(at, word)| members(*word).map(move |bit| at * 64 + bit))
    }

    pub fn within(&self, other: &Set) -> Set {
        self.iter().filter(|number| other.has(*number)).collect()
    }

    pub fn without(&self, other: &Set) -> Set {
        self.iter().filter(|number| !other.has(*number)).collect()
    }

    pub fn first_outside(&self, other: &Set) -> Option<usize> {
        self.iter().find(|number| !other.has(*number))
    }

    pub fn first_inside(&self, other: &Set) -> Option<usize> {
        self.iter().find(|number| other.has(*number))
    }
}

impl Extend<usize> for Set {
    fn extend<I: IntoIterator<Item = usize>>(&mut self, numbers: I) {
        for number in numbers {
            if self.0.len() <= number / 64 {
                self.0.resize(number / 64 + 1, 0);
            }
            self.0[number / 64] |= 1 << (number % 64);
        }
    }
}

impl FromIterator<usize> for Set {
    fn from_iter<I: IntoIterator<Item = usize>>(numbers: I) -> Set {
        let mut set = Set::default();
        set.extend(numbers);
        set
    }
}

fn note_part(part: &Part, set: &mut Set) {
    match part {
        Part::Term(Term::Variable(number, _)) => set.extend([*number as usize]),
        Part::Term(_) => {}
        Part::Tuple(parts) | Part::List(parts) => {
            kc3_lang::deep(|| parts.iter().for_each(|part| note_part(part, set)))
        }
    }
}

pub(super) fn mentioned(clause: &Clause) -> Set {
    let mut set = Set::default();
    clause.walk(&mut |clause| match clause {
        Clause::Pattern(terms) | Clause::Path(terms) => {
            set.extend(terms.iter().filter_map(Operand::variable))
        }
        Clause::Compare(_, a, b) => set.extend([a, b].into_iter().filter_map(Operand::variable)),
        Clause::In(operand, _) => set.extend(operand.variable()),
        Clause::Test(test) => set.extend(test.variables.iter().copied()),
        Clause::Unpack(whole, part) => {
            set.extend([*whole]);
            note_part(part, &mut set);
        }
        Clause::Not(_) | Clause::Optional(_) | Clause::Or(_) => {}
    });
    set
}

fn union<'a>(clauses: impl IntoIterator<Item = &'a Clause>, of: fn(&Clause) -> Set) -> Set {
    let mut set = Set::default();
    clauses.into_iter().for_each(|clause| set.extend(of(clause).iter()));
    set
}

/// What it binds in each of its solutions.
fn certain(clause: &Clause) -> Set {
    match clause {
        Clause::Pattern(_) => mentioned(clause),
        Clause::Path([from, _, to]) => {
            [from, to].into_iter().filter_map(Operand::variable).collect()
        }
        Clause::Unpack(_, part) => {
            let mut set = Set::default();
            note_part(part, &mut set);
            set
        }
        Clause::Or(branches) => {
            let each = branches.iter().map(|branch| union(branch, certain));
            each.reduce(|all, next| all.within(&next)).unwrap_or_default()
        }
        _ => Set::default(),
    }
}

/// What it binds in some, and leaves `void` in the others.
pub(super) fn possible(clause: &Clause) -> Set {
    match clause {
        Clause::Or(branches) => union(branches.iter().flatten(), possible),
        Clause::Optional(inner) => union(inner, possible),
        _ => certain(clause),
    }
}

pub(super) fn unbound(query: &Query, number: usize) -> Fault {
    query
        .fault(number, "nothing binds the variable {}")
        .with_hint("a pattern or a path binds a variable; one inside `:not` binds it only there")
}

/// For each clause of one list, the variables that must be bound before it.
///
/// A variable belongs to the enclosing clauses; else to those that always bind it; else to the
/// `or` that may; else to the `optional` that is nearest to the rest.
pub(super) fn needs(query: &Query, clauses: &[Clause], outer: &Set) -> Result<Vec<Set>, Fault> {
    let mut own: Vec<Set> = clauses.iter().map(certain).collect();
    let mut owned = outer.clone();
    own.iter().for_each(|set| owned.extend(set.iter()));
    let mut claim = |round: &[usize], owned: &mut Set| {
        let before = owned.clone();
        for &at in round {
            let new = possible(&clauses[at]).without(&before);
            if let Some(number) = new.first_inside(owned) {
                let message = "two clauses may each leave {} void, so their order would matter";
                let hint = "put one inside the other, use `:or`, or give each its own variable";
                return Err(query.fault(number, message).with_hint(hint));
            }
            owned.extend(new.iter());
            own[at].extend(new.iter());
        }
        Ok(())
    };
    let all = |is: fn(&Clause) -> bool| (0..clauses.len()).filter(move |at| is(&clauses[*at]));
    claim(&all(|it| matches!(it, Clause::Or(_))).collect::<Vec<_>>(), &mut owned)?;
    let mut waiting: Vec<usize> = all(|it| matches!(it, Clause::Optional(_))).collect();
    while !waiting.is_empty() {
        let is_near = |at: &usize| mentioned(&clauses[*at]).first_inside(&owned).is_some();
        let (near, far): (Vec<usize>, Vec<usize>) = waiting.into_iter().partition(is_near);
        let round;
        (round, waiting) = if near.is_empty() { (far, near) } else { (near, far) };
        claim(&round, &mut owned)?;
    }
    let need = |(clause, own): (&Clause, &Set)| {
        let others = mentioned(clause).without(own);
        match (clause, others.first_outside(&owned)) {
            (Clause::Not(_) | Clause::Optional(_) | Clause::Or(_), _) => Ok(others.within(&owned)),
            (_, Some(number)) => Err(unbound(query, number)),
            (Clause::Path([_, predicate, _]), _) => Ok(predicate.variable().into_iter().collect()),
            _ => Ok(others),
        }
    };
    clauses.iter().zip(&own).map(need).collect()
}
