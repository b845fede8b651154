//! What the language server answers.

use super::text::{Text, range, range_of};
use crate::analysis::{Checked, Definition, Finding, Program, Summary, Workspace};
use crate::cli::highlight::KEYWORDS;
use kc3_lang::bytecode::STRUCT_DEFAULTS;
use kc3_lang::syntax::{is_name_char, name_len};
use kc3_lang::value::Form;
use kc3_lang::{Fault, FaultKind, Place, Sym, print, sym};
use kc3_vm::Entry;
use serde_json::{Value as Json, json};
use std::collections::BTreeMap;
use std::ops::Range;

/// A longer run of letters is no name to complete or to look up.
const LONGEST_NAME: usize = 200;

pub(super) struct Asking<'a> {
    pub workspace: &'a mut Workspace,
    pub text: &'a Text,
    pub checked: &'a Checked,
    /// The cursor's offset.
    pub at: usize,
}

pub(super) type Feature = fn(Asking<'_>) -> Result<Json, Fault>;

/// The protocol's numbers for a thing, among completions and in an outline.
#[derive(Clone, Copy)]
struct Kind(u8, u8);

const FUNCTION: Kind = Kind(3, 12);
const VARIABLE: Kind = Kind(6, 13);
const MODULE: Kind = Kind(9, 2);
const KEYWORD: Kind = Kind(14, 20);
const CONSTANT: Kind = Kind(21, 14);
const STRUCT: Kind = Kind(22, 23);

enum Meaning<'a> {
    Variable(&'a Place),
    Defined(&'a Definition),
    Library(&'a Entry),
    Module(Sym, Option<&'a Place>),
}

pub(super) fn diagnostics(text: &Text, checked: &Checked) -> Vec<Json> {
    let diagnostic = |Finding { fault, is_error }: &Finding| {
        let lines = Vec::from_iter([fault.message()].into_iter().chain(fault.hint()));
        json!({
            "range": range(&text.source, fault.place().map_or(0..0, Place::range)),
            "severity": if *is_error { 1 } else { 2 },
            "source": "kc3",
            "message": lines.join("\n"),
        })
    };
    checked.findings.iter().map(diagnostic).collect()
}

fn kind_of(definition: &Definition) -> Kind {
    match definition.value.as_code().map(|node| node.form) {
        _ if definition.name.as_str() == STRUCT_DEFAULTS => STRUCT,
        Some(Form::Fn | Form::Macro | Form::Cfn | Form::CfnMacro) => FUNCTION,
        _ => CONSTANT,
    }
}

fn qualified(module: &str, rest: &str) -> String {
    if module == "KC3" { rest.to_owned() } else { format!("{module}.{rest}") }
}

/// A line for each clause, or the value.
fn usage(definition: &Definition) -> String {
    const MOST_CLAUSES: usize = 12;
    let (name, value) =
        (qualified(definition.module.as_str(), definition.name.as_str()), &definition.value);
    let Some(clauses) = value.as_form(Form::Fn).or(value.as_form(Form::Macro)) else {
        return format!("{name} = {}", print::brief(value));
    };
    let lines = clauses.iter().take(MOST_CLAUSES).filter_map(|clause| {
        let parameters = clause.as_form(Form::Clause)?.first()?.items().map(print::brief);
        Some(format!("{name}({})", Vec::from_iter(parameters).join(", ")))
    });
    Vec::from_iter(lines).join("\n")
}

/// The comment on the lines right above.
fn comment_above(place: &Place) -> String {
    let before = &place.source().text()[..place.range().start];
    let lines = before.rsplit('\n').skip(1).map(str::trim_start);
    let lines = lines.take_while(|line| line.starts_with('#') && !line.starts_with("#!"));
    let mut lines: Vec<&str> = lines.map(|line| line.trim_start_matches('#').trim()).collect();
    lines.reverse();
    lines.join("\n")
}

impl Asking<'_> {
    /// Where the name with dots starts that the cursor is in or after.
    fn name_start(&self) -> usize {
        let before = &self.text.source.text()[..self.at];
        let stem = before.strip_suffix(['?', '!']).unwrap_or(before);
        let start = stem.trim_end_matches(|it| is_name_char(it) || it == '.').len();
        if start == stem.len() { self.at } else { start }
    }

    /// The modules in which a bare name at the cursor is looked for.
    fn homes(&self) -> Vec<Sym> {
        let modules = self.checked.program.together[0].modules.iter();
        let innermost =
            modules.rev().find(|it| (it.1.range().start..=it.1.range().end).contains(&self.at));
        innermost.map(|it| it.0).into_iter().chain([sym!("KC3")]).collect()
    }

    fn global(&self, module: Sym, name: &str) -> Option<Meaning<'_>> {
        let program = &self.checked.program;
        let is_it = |it: &&Definition| it.module == module && it.name.as_str() == name;
        let own =
            Sym::find(name.as_bytes()).and_then(|name| program.definitions(module, name).next());
        let is_entry = |it: &&Entry| (it.module, it.name) == (module.as_str(), name);
        (own.map(Meaning::Defined))
            .or_else(|| self.workspace.library.iter().find(is_entry).map(Meaning::Library))
            .or_else(|| {
                program
                    .others
                    .iter()
                    .flat_map(|it| &it.definitions)
                    .find(is_it)
                    .map(Meaning::Defined)
            })
    }

    /// What the name under the cursor stands for. It is taken from the text, which may not read.
    fn meaning(&self) -> Option<(Meaning<'_>, Range<usize>)> {
        let (text, program) = (self.text.source.text(), &self.checked.program);
        let is_here = |place: &Place| (place.range().start..=place.range().end).contains(&self.at);
        let bare = self.checked.mentions.iter().filter(|it| it.module.is_none());
        let mut here =
            bare.filter_map(|it| Some((it, it.place.as_ref().filter(|it| is_here(it))?)));
        if let Some((mention, place)) = here.next() {
            let variable =
                mention.binding.as_ref().and_then(|it| it.place.as_ref()).map(Meaning::Variable);
            let global = || {
                [mention.home, sym!("KC3")]
                    .into_iter()
                    .find_map(|it| self.global(it, mention.name.as_str()))
            };
            return Some((variable.or_else(global)?, place.range()));
        }
        let written = self.name_start()..self.at + name_len(&text[self.at..]);
        let name = Some(&text[written.clone()]).filter(|it| it.len() <= LONGEST_NAME)?;
        let meaning = match (Sym::find(name.as_bytes()), name.rsplit_once('.')) {
            (Some(module), _) if let Some(place) = declaration(program, module) => {
                Meaning::Module(module, Some(place))
            }
            (Some(module), _) if program.modules().contains(&module) => {
                Meaning::Module(module, None)
            }
            (_, Some((module, name))) => self.global(Sym::find(module.as_bytes())?, name)?,
            (_, None) => self.homes().into_iter().find_map(|home| self.global(home, name))?,
        };
        Some((meaning, written))
    }
}

fn files(program: &Program) -> impl Iterator<Item = &Summary> {
    program.together.iter().chain(&program.others).map(|summary| &**summary)
}

fn declaration(program: &Program, module: Sym) -> Option<&Place> {
    files(program).flat_map(|it| &it.modules).find(|it| it.0 == module).map(|it| &it.1)
}

pub(super) fn hover(asking: Asking<'_>) -> Result<Json, Fault> {
    let Some((meaning, written)) = asking.meaning() else { return Ok(Json::Null) };
    let (code, words) = match meaning {
        Meaning::Variable(place) => {
            let name = &asking.text.source.text()[written.clone()];
            (name.to_owned(), format!("A variable, from line {}.", place.line_and_column().0))
        }
        Meaning::Defined(definition) => (usage(definition), comment_above(&definition.place)),
        Meaning::Library(entry) => (qualified(entry.module, entry.usage), entry.doc.clone()),
        Meaning::Module(module, Some(place)) => {
            (format!("defmodule {module}"), comment_above(place))
        }
        Meaning::Module(module, None) => {
            let entries = asking.workspace.library.iter().filter(|it| it.module == module.as_str());
            (
                module.to_string(),
                Vec::from_iter(entries.map(|it| format!("`{}`", it.name))).join(", "),
            )
        }
    };
    let mut fence = "```".to_owned();
    while code.contains(&fence) {
        fence.push('`');
    }
    Ok(json!({
        "contents": {"kind": "markdown", "value": format!("{fence}kc3\n{code}\n{fence}\n{words}")},
        "range": range(&asking.text.source, written),
    }))
}

pub(super) fn definition(asking: Asking<'_>) -> Result<Json, Fault> {
    let place = asking.meaning().and_then(|(meaning, _)| match meaning {
        Meaning::Variable(place) => Some(place),
        Meaning::Defined(definition) => Some(&definition.name_place),
        Meaning::Module(_, place) => place,
        Meaning::Library(_) => None,
    });
    Ok(place.map(|place| asking.text.location(place)).into())
}

pub(super) fn completion(asking: Asking<'_>) -> Result<Json, Fault> {
    let (program, typed) =
        (&asking.checked.program, &asking.text.source.text()[asking.name_start()..asking.at]);
    let (module, start) =
        typed.rsplit_once('.').map_or((None, typed), |(module, rest)| (Some(module), rest));
    let homes = Vec::from_iter(asking.homes().into_iter().map(Sym::as_str));
    let is_in_view = |other: &str| module.map_or(homes.contains(&other), |module| module == other);
    let mut found: BTreeMap<&str, Json> = BTreeMap::new();
    let mut offer = |label: &'static str, kind: Kind, texts: &dyn Fn() -> [String; 2]| {
        if label.starts_with(start) && label != STRUCT_DEFAULTS {
            found.entry(label).or_insert_with(|| {
                let [detail, documentation] = texts();
                json!({"label": label, "kind": kind.0, "detail": detail, "documentation": documentation})
            });
        }
    };
    for it in
        files(program).flat_map(|it| &it.definitions).filter(|it| is_in_view(it.module.as_str()))
    {
        offer(it.name.as_str(), kind_of(it), &|| [usage(it), comment_above(&it.place)]);
    }
    for entry in asking.workspace.library.iter().filter(|entry| is_in_view(entry.module)) {
        let kind = if entry.usage.contains('(') { FUNCTION } else { CONSTANT };
        offer(entry.name, kind, &|| [qualified(entry.module, entry.usage), entry.doc.clone()]);
    }
    let nearby = program.others.iter().flat_map(|it| &it.modules).map(|it| it.0);
    for name in program.modules().into_iter().chain(nearby).map(Sym::as_str) {
        let rest = module.map_or(Some(name), |module| name.strip_prefix(module)?.strip_prefix('.'));
        rest.into_iter().for_each(|rest| offer(rest, MODULE, &Default::default));
    }
    if module.is_none() {
        KEYWORDS.into_iter().for_each(|word| offer(word, KEYWORD, &Default::default));
        let own = &program.together[0];
        let defined: foldhash::HashSet<Sym> = own.definitions.iter().map(|it| it.name).collect();
        own.bound
            .difference(&defined)
            .for_each(|name| offer(name.as_str(), VARIABLE, &Default::default));
    }
    Ok(found.into_values().collect())
}

pub(super) fn outline(asking: Asking<'_>) -> Result<Json, Fault> {
    let own = &asking.checked.program.together[0];
    let symbol = |name: &str, kind: Kind, place: &Place, name_place: &Place| {
        let name = if name.trim().is_empty() { format!("{name:?}") } else { name.to_owned() };
        json!({"name": name, "kind": kind.1, "range": range_of(place), "selectionRange": range_of(name_place)})
    };
    let (mut top, mut members): (Vec<(usize, Json)>, Vec<Vec<Json>>) =
        (Vec::new(), vec![Vec::new(); own.modules.len()]);
    for it in &own.definitions {
        let start = it.place.range().start;
        let earlier =
            &own.modules[..own.modules.partition_point(|module| module.1.range().start <= start)];
        let owner = earlier
            .iter()
            .rposition(|module| module.0 == it.module && module.1.range().contains(&start));
        let name = match (it.name.as_str(), owner) {
            (STRUCT_DEFAULTS, _) => format!("%{}{{}}", it.module),
            (name, Some(_)) => name.to_owned(),
            (name, None) => qualified(it.module.as_str(), name),
        };
        let symbol = symbol(&name, kind_of(it), &it.place, &it.name_place);
        match owner {
            Some(owner) => members[owner].push(symbol),
            None => top.push((start, symbol)),
        }
    }
    for ((module, place), members) in own.modules.iter().zip(members) {
        let mut symbol = symbol(module.as_str(), MODULE, place, place);
        symbol["children"] = members.into();
        top.push((place.range().start, symbol));
    }
    top.sort_by_key(|it| it.0);
    Ok(top.into_iter().map(|it| it.1).collect())
}

/// A text with a syntax error is left alone; its diagnostics say why.
pub(super) fn formatting(Asking { workspace, text, .. }: Asking<'_>) -> Result<Json, Fault> {
    let old = text.source.text();
    if old.contains(char::REPLACEMENT_CHARACTER) {
        let message = "the text may hold bytes that are not UTF-8, so it is left to `kc3 fmt`";
        return Err(Fault::new(FaultKind::Syntax, message));
    }
    let new = match workspace.format(&text.path, text.source.clone()) {
        Err(fault) if !fault.is(FaultKind::Panic) => return Ok(Json::Null),
        new => new?,
    };
    // Only the lines between the first change and the last, so that the cursor mostly stays.
    let lines = |text| str::split_inclusive(text, '\n');
    let same = |(old, new): (&str, &str)| (old == new).then_some(old.len());
    let head: usize = lines(old).zip(lines(&new)).map_while(same).sum();
    let tail: usize =
        lines(&old[head..]).rev().zip(lines(&new[head..]).rev()).map_while(same).sum();
    let edit = || json!({"range": range(&text.source, head..old.len() - tail), "newText": new[head..new.len() - tail]});
    Ok((old != new).then(edit).into_iter().collect())
}
