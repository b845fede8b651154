//! All that is known of the names that one file can use.

use super::summary::{Definition, Summary, Suspect, arities, bare};
use foldhash::{HashMap, HashSet};
use kc3_lang::bytecode::{Purpose, STRUCT_DEFAULTS};
use kc3_lang::compile::Outsider;
use kc3_lang::value::Form;
use kc3_lang::{Sym, Value, sym};
use kc3_vm::{World, builtin_of};
use std::rc::Rc;

pub struct Program {
    pub(super) world: &'static World,
    /// The file itself, then those that may run with it.
    pub together: Vec<Rc<Summary>>,
    /// Files nearby, which nothing seen loads with it.
    pub others: Vec<Rc<Summary>>,
    /// `None` outside an app of `kc3_httpd`.
    pub(super) template_words: Option<Rc<HashSet<Sym>>>,
    /// The file and the position of each definition.
    index: HashMap<(Sym, Sym), Vec<(usize, usize)>>,
    macros: HashSet<Sym>,
}

impl Program {
    pub(super) fn new(
        world: &'static World,
        together: Vec<Rc<Summary>>,
        others: Vec<Rc<Summary>>,
        template_words: Option<Rc<HashSet<Sym>>>,
    ) -> Self {
        let mut index: HashMap<(Sym, Sym), Vec<(usize, usize)>> = HashMap::default();
        for (file, summary) in together.iter().enumerate() {
            for (at, definition) in summary.definitions.iter().enumerate() {
                index.entry((definition.module, definition.name)).or_default().push((file, at));
            }
        }
        let macros = macros(world, &together, &others);
        Self { world, together, others, template_words, index, macros }
    }

    pub fn definitions(&self, module: Sym, name: Sym) -> impl Iterator<Item = &Definition> {
        let found = self.index.get(&(module, name)).into_iter().flatten();
        found.map(|&(file, at)| &self.together[file].definitions[at])
    }

    pub(super) fn defines(&self, module: Sym, name: Sym) -> bool {
        self.index.contains_key(&(module, name)) || self.world.lookup(module, name).is_some()
    }

    /// With repeats.
    pub fn modules(&self) -> Vec<Sym> {
        let declared = self.together.iter().flat_map(|it| &it.modules).map(|it| it.0);
        declared.chain(self.index.keys().map(|key| key.0)).chain(self.world.modules()).collect()
    }

    /// What the files define in a module.
    pub fn names_in(&self, module: Sym) -> impl Iterator<Item = Sym> {
        let keys = self.index.keys().filter(move |key| key.0 == module);
        keys.map(|key| key.1).filter(|name| name.as_str() != STRUCT_DEFAULTS)
    }

    pub(super) fn any(&self, holds: impl Fn(&Summary) -> bool) -> bool {
        self.together.iter().any(|summary| holds(summary))
    }

    /// `None` if a definition may take `count` arguments, and else what they all take.
    pub(super) fn refusal(&self, module: Sym, name: Sym, count: usize) -> Option<Vec<usize>> {
        /// No built-in names more.
        const MOST_PARAMETERS: usize = 16;
        let mut counts: Vec<usize> = Vec::new();
        for definition in self.definitions(module, name) {
            counts.extend(arities(&definition.value)?);
        }
        if let Some(value) = self.world.lookup(module, name) {
            let proto = value.as_function()?.proto;
            let hidden = usize::from(proto.purpose == Purpose::TakesVariables);
            match builtin_of(proto) {
                Some(builtin) if builtin.takes(count + hidden) => return None,
                Some(builtin) => {
                    let takes =
                        |count: &usize| builtin.takes(*count) && builtin.takes(count + hidden);
                    counts.extend((0..MOST_PARAMETERS).filter(takes));
                }
                None => counts.extend(proto.arities()),
            }
        }
        (!counts.contains(&count)).then_some(counts)
    }

    /// The fields of a module's struct, if they are known.
    pub(super) fn fields(&self, module: Sym) -> Option<Vec<Sym>> {
        let defaults = Sym::new(STRUCT_DEFAULTS);
        if self.any(|it| it.uncertain.contains(&defaults)) {
            return None;
        }
        let shape = self.world.struct_shape(module);
        let mut fields: Option<Vec<Sym>> = shape.and_then(|it| Some(it.as_shape()?.keys().into()));
        for definition in self.definitions(module, defaults) {
            let list = Some(bare(&definition.value)).filter(|it| it.is_list())?;
            let name = |field: &Value| field.as_tuple()?.first()?.as_sym();
            fields
                .get_or_insert_default()
                .extend(list.items().map(name).collect::<Option<Vec<Sym>>>()?);
        }
        fields
    }
}

impl Outsider for Program {
    fn may_be_macro(&self, module: Option<Sym>, name: Sym) -> bool {
        let is_library = |module| {
            !self.index.contains_key(&(module, name)) && self.world.lookup(module, name).is_some()
        };
        self.macros.contains(&name) && !module.is_some_and(is_library)
    }
}

/// The names, in whatever module, that may hold a macro or a form of the library.
fn macros(world: &World, together: &[Rc<Summary>], others: &[Rc<Summary>]) -> HashSet<Sym> {
    let has_unnamed = together.iter().any(|it| it.has_unnamed_macro);
    let is_form = |module: Option<Sym>, name: Sym| {
        let value = world.global(module.unwrap_or(sym!("KC3")), name, false).get();
        let source = value.as_ref().and_then(Value::as_function).map(|it| &it.proto.source);
        source.is_some_and(|source| source.as_form(Form::CfnMacro).is_some())
    };
    let (mut open, mut aliases): (Vec<Sym>, HashMap<Sym, Vec<Sym>>) = Default::default();
    for (name, suspect) in together.iter().flat_map(|it| &it.suspects) {
        match *suspect {
            Suspect::Name(module, other) if !has_unnamed && !is_form(module, other) => {
                aliases.entry(other).or_default().push(*name);
            }
            Suspect::Computed if !has_unnamed => {}
            _ => open.push(*name),
        }
    }
    // A neighbour's macro counts where the program has nothing else of that name.
    let is_taken = |name: Sym| {
        together.iter().any(|it| it.bound.contains(&name))
            || world.library.defines(sym!("KC3"), name)
    };
    let nearby =
        others.iter().flat_map(|it| &it.suspects).filter(|it| matches!(it.1, Suspect::Macro));
    open.extend(nearby.map(|it| it.0).filter(|&name| !is_taken(name)));
    let mut macros: HashSet<Sym> = HashSet::default();
    while let Some(name) = open.pop() {
        macros.insert(name);
        open.extend(aliases.remove(&name).unwrap_or_default());
    }
    macros
}
