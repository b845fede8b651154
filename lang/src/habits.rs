//! KC3 looks like Elixir. For an error that one of Elixir's habits has caused, the KC3 way.
//!
//! These words are plain names, so they are looked at only once something has failed.

use crate::syntax::{is_name_char, name_len};

const DEFINITION: &str = "a function is defined so: def double = fn (x) { x * 2 }";
const FUNCTION: &str = "a function is written so: fn (x) { x * 2 }";
pub(crate) const ELSE_IF: &str =
    "`else if` opens a second `if`, which needs its own `end`: if a do … else if b do … end end";

/// For a word that stands before its operand.
fn for_keyword(word: &str) -> Option<&'static str> {
    Some(match word {
        "case" => "KC3 has `match` for `case`: match x do {:ok, value} -> value end",
        "cond" => "KC3 has no `cond`: write if a do … else if b do … end end",
        "elsif" | "elseif" | "elif" => ELSE_IF,
        "for" => "KC3 has no `for`: write List.map(list, fn (x) { … }), or `List.each`",
        "with" => "KC3 has no `with`: write if {:ok, x} = f() do … else … end",
        "unless" => "KC3 has no `unless`: write if ! x do … end",
        "defp" => "KC3 has no private functions: write def double = fn (x) { x * 2 }",
        "defmacro" => "a macro is defined so: def twice = macro (x) { quote 2 * unquote(x) }",
        "alias" | "import" | "use" => {
            "`require Shop.Cart` loads a module, and calls name it in full: Shop.Cart.total(cart)"
        }
        "not" => "write `! x` for `not x`",
        _ => return None,
    })
}

/// For a syntax error between these two parts of a line.
pub(crate) fn for_syntax(before: &str, after: &str, message: &str) -> Option<&'static str> {
    let next = &after[..name_len(after)];
    let head = before.trim_end();
    let previous = &head[head.trim_end_matches(is_name_char).len()..];
    let line = before.trim_start();
    let (first, rest) = line.split_at(name_len(line));
    Some(match (before.chars().next_back(), after.chars().next()) {
        _ if let Some(hint) = for_keyword(previous) => hint,
        _ if next == "and" => "write `a && b` for `a and b`",
        _ if next == "or" => "write `a || b` for `a or b`",
        _ if next == "in" || after.starts_with("not in ") => {
            "write `List.has?(list, x)` for `x in list`"
        }
        (Some('<'), Some('>')) => "`+` joins strings: write `a + b` for `a <> b`",
        (Some('+'), Some('+')) => "`+` joins lists: write `a + b` for `a ++ b`",
        (Some('+' | '-' | '*' | '/'), Some('=')) => {
            "write the name twice: `x = x + 1` for `x += 1`"
        }
        _ if after.starts_with("..") => "write `List.range(1, 5)` for `1..5`",
        (_, Some('|')) if message.starts_with("expected `=>`") => {
            "write `Map.put(m, :a, 1)` for `%{m | a: 1}`"
        }
        _ if previous == "fn" || message.contains("after the parameters, found `-`") => FUNCTION,
        _ if first == "def" && !rest.contains('=') && !rest.trim().is_empty() => DEFINITION,
        _ if next == "do" => {
            let mut words = line.split(|it| !is_name_char(it));
            return words.find_map(for_keyword);
        }
        _ => return None,
    })
}

/// For a name that is not defined. A bare one has the module `KC3`.
pub fn for_name(module: &str, name: &str) -> Option<String> {
    let ours = match (module, name) {
        ("Str" | "String", "replace") => "Str.subst(s, old, new)",
        ("Str" | "String", "contains?") => "Str.has_str?(s, part)",
        ("Str" | "String", "upcase") => "Str.to_upper(s)",
        ("Str" | "String", "downcase") => "Str.to_lower(s)",
        ("File", "read" | "read!") => "File.read_all(path)",
        ("File", "write" | "write!") => "File.write_str(path, s)",
        ("Enum", "count") | ("KC3", "length") => "List.length(list)",
        ("Enum" | "List", "member?") => "List.has?(list, x)",
        ("Enum" | "List", "uniq") => "List.unique(list)",
        ("Enum" | "List", "at") => "list[index]",
        ("Map", "has_key?") => "Map.has?(map, key)",
        ("String", _) => return Some("strings are in `Str`; help(Str) lists it".into()),
        ("Enum", _) => return Some("lists are in `List`; help(List) lists it".into()),
        ("KC3", word) => return for_keyword(word).map(String::from),
        _ => return None,
    };
    Some(format!("write `{ours}`"))
}
