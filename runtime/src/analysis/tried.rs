//! The functions of a file that it calls only where it expects errors.

use foldhash::{HashMap, HashSet};
use kc3_lang::compile::Mention;
use kc3_lang::{Place, Sym};
use std::ops::Range;

pub(super) struct OnlyTried {
    /// The named functions, in the order of the text.
    functions: Vec<(Range<usize>, Sym)>,
    names: HashSet<Sym>,
}

fn reached(mut open: Vec<Sym>, uses: &HashMap<Sym, Vec<Sym>>) -> HashSet<Sym> {
    let mut found: HashSet<Sym> = HashSet::default();
    while let Some(name) = open.pop() {
        if found.insert(name) {
            open.extend(uses.get(&name).into_iter().flatten());
        }
    }
    found
}

impl OnlyTried {
    pub fn new(mut functions: Vec<(Range<usize>, Sym)>, mentions: &[Mention]) -> Self {
        functions.sort_by_key(|it| it.0.start);
        let mut this = Self { functions, names: HashSet::default() };
        let (mut tried, mut plain): (Vec<Sym>, Vec<Sym>) = Default::default();
        let mut uses: HashMap<Sym, Vec<Sym>> = HashMap::default();
        for mention in mentions {
            match this.owner(mention.place.as_ref()) {
                _ if mention.is_tried => tried.push(mention.name),
                Some(owner) => uses.entry(owner).or_default().push(mention.name),
                None => plain.push(mention.name),
            }
        }
        let tried = reached(tried, &uses);
        // What the file does not try may be called from anywhere.
        plain.extend(this.functions.iter().map(|it| it.1).filter(|name| !tried.contains(name)));
        this.names = tried.difference(&reached(plain, &uses)).copied().collect();
        this
    }

    fn owner(&self, place: Option<&Place>) -> Option<Sym> {
        let at = place?.range().start;
        let earlier = &self.functions[..self.functions.partition_point(|it| it.0.start <= at)];
        earlier.last().filter(|it| it.0.contains(&at)).map(|it| it.1)
    }

    pub fn covers(&self, place: Option<&Place>) -> bool {
        self.owner(place).is_some_and(|name| self.names.contains(&name))
    }
}
