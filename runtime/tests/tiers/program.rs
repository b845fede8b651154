//! The generator. Its programs end, and their values grow slowly: `n…` are mostly numbers, `v…`
//! are anything, and a new object holds at most one `v…`.

use fastrand::Rng;

/// How often a program's `main` calls its functions.
pub const CALLS: usize = 12;
const FUNCTIONS: usize = 4;

const EDGES: &[&str] = &[
    "9223372036854775807",
    "9223372036854775806",
    "-9223372036854775808",
    "-9223372036854775807",
    "4611686018427387904",
    "9223372036854775808",
    "4294967296",
    "3037000500",
    "9007199254740993",
    "-9007199254740992",
    "63",
    "64",
    "255",
    "((U8) 200)",
    "((S32) -5)",
    "((U64) 7)",
    "1/3",
    "0.0",
    "-0.0",
    "1.0e308",
    "((F32) 1.5)",
];
const ATOMS: &[&str] = &[
    ":a",
    ":b",
    "[]",
    "void",
    "true",
    "false",
    "'x'",
    "\"\"",
    "\"short\"",
    "\"a string that is not short\"",
    "{}",
    "[1, 2, 3]",
    "{:a, 1}",
    "%{x: 1, y: 2}",
    "%{1 => :a, \"k\" => 2}",
];

struct Writer {
    random: Rng,
    module: String,
    has_cells: bool,
    /// One operand in this many is not a small integer.
    oddness: u32,
    /// Those below it can be called.
    function: usize,
    loops: usize,
}

/// The source of a module, and a call that runs it.
pub fn generate(seed: u64, has_cells: bool) -> (String, String) {
    let (mut random, module) = (Rng::with_seed(seed), format!("P{seed}"));
    let oddness = [3, 8, 40][random.usize(..3)];
    let mut writer =
        Writer { random, module: module.clone(), has_cells, oddness, function: 0, loops: 0 };
    let functions: String = (0..FUNCTIONS).map(|number| writer.function(number)).collect();
    let call = |at: usize| {
        let arguments = format!("{}, {}", writer.number_literal(), writer.literal());
        format!("try(f{}({}, {arguments}))", FUNCTIONS - 1 - at % 2, writer.random.u8(..4))
    };
    let calls: Vec<String> = (0..CALLS).map(call).collect();
    let source = format!(
        "defmodule {module} do
defstruct [x: 0, y: (F64) 1.5, z: []]
def setting = 3
def helper = fn (n) {{ n + 1 }}
def apply = fn (f, x) {{ f(x) }}
def down = fn {{ (0, v) {{ v }} (n, v) {{ [n | down(n - 1, v)] }} }}
def copy = fn {{ ([x | rest]) {{ [helper(x) | copy(rest)] }} (other) {{ other }} }}
def merge = fn {{
  ([a | x], [b | y]) {{ if a <= b do [a | merge(x, [b | y])] else [b | merge([a | x], y)] end }}
  ([], other) {{ copy(other) }}
  (other, _) {{ apply(fn (x) {{ x }}, other) }}
}}
def keep = fn {{ ([x | rest], f) {{ if f(x) do [{{x}} | keep(rest, f)] else keep(rest, f) end }} ([], _) {{ [] }} }}
{functions}def main = fn () {{ inspect([{}]) }}
end",
        calls.join(",\n")
    );
    (source, format!("{module}.main()"))
}

impl Writer {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.random.usize(..choices.len())]
    }

    fn number_literal(&mut self) -> String {
        match self.random.u32(..self.oddness * 2) {
            0 => self.pick(EDGES).to_owned(),
            1 => format!("{}.5", self.random.i8(-3..4)),
            _ => self.random.i8(-2..12).to_string(),
        }
    }

    fn literal(&mut self) -> String {
        self.structure(|this| {
            if this.random.bool() { this.pick(ATOMS).into() } else { this.number_literal() }
        })
    }

    /// Text in which each of these letters, after a `$`, stands for a new part.
    fn fill(&mut self, depth: u32, templates: &[&'static str]) -> String {
        let mut pieces = self.pick(templates).split('$');
        let mut text = pieces.next().unwrap().to_owned();
        for piece in pieces {
            let depth = depth.saturating_sub(1);
            text += &match &piece[..1] {
                "N" => self.number(depth),
                "V" => self.value(depth),
                "C" => self.condition(depth),
                "S" => self.statements(depth),
                "L" => self.number_literal(),
                "P" => self.pattern(2),
                "M" => self.module.clone(),
                "n" => format!("n{}", self.random.u8(..3)),
                "v" => format!("v{}", self.random.u8(..3)),
                "F" if self.function == 0 => "(fn (_, n, v) { {n, v} })".to_owned(),
                "F" => format!("f{}", self.random.usize(..self.function)),
                "+" => self
                    .pick(&["+", "+", "-", "-", "*", "*", "/", "mod", "&", "bor", "^", "<<", ">>"])
                    .into(),
                "<" => self.pick(&["<", "<=", ">", ">=", "==", "!="]).into(),
                other => panic!("no part is called {other}"),
            };
            text += &piece[1..];
        }
        text
    }

    fn number(&mut self, depth: u32) -> String {
        if depth == 0 || self.random.u8(..4) == 0 {
            return self.fill(0, &["$n", "$n", "$n", "$L", "$L", "setting"]);
        } else if self.has_cells && self.random.u8(..12) == 0 {
            return self.fill(
                depth,
                &[
                    "(cow $n)",
                    "(do c = ?; c <- $N; c end)",
                    "(do c = cow $L; c <- c + $N; c + 0 end)",
                ],
            );
        }
        self.fill(depth, &[
            "($N $+ $N)", "($N $+ $N)", "($N + $N)", "($N * $N)", "($N $+ $L)", "($n - 1)", "(- $n)", "($N mod 7)",
            "($N / 4)", "($N * 0.5)", "((F64) $N)", "((U8) $N)", "abs($N)", "min($N, $N)", "max($N, $L)",
            "Math.sqrt($n * 1.0)", "helper($N)", "(if $C do $N else $N end)", "($n = $N)", "(ignore_errors($N) || 2)",
            "apply(fn (x) { x $+ $N }, $N)", "(fn (x) { fn () { x + $n } })($N)()", "{$N, $N}[$n & 1]",
            "{$N, $V}[0]", "%$M{x: $N, y: $N}.y", "%{x: $N, y: $V}.x", "Str.size(\"#{$n}\")",
            "Str.byte(\"a string that is not short\", $n)", "List.first([$N | $v])",
            "List.reduce([1, 2], $N, fn (x, sum) { x $+ sum })", "(ignore_errors($v.x + $v[1]) || $L)",
            "(block :b do List.each([$n, $N], fn (x) { if x > 3 do return_from :b x end }); 1 end)",
        ])
    }

    fn structure(&mut self, mut inner: impl FnMut(&mut Self) -> String) -> String {
        let (inner, number) = (inner(self), self.number_literal());
        match self.random.u8(..10) {
            0 => format!("{{:a, {inner}}}"),
            1 => format!("{{{number}, {inner}}}"),
            2 => format!("{{:b, {number}, {inner}}}"),
            3 => format!("[{inner}, {number}]"),
            4 => format!("[{number} | {inner}]"),
            5 => format!("%{{x: {number}, y: {inner}}}"),
            6 => format!("%{}{{x: {number}, z: {inner}}}", self.module),
            _ => inner,
        }
    }

    fn value(&mut self, depth: u32) -> String {
        if depth == 0 || self.random.u8(..5) == 0 {
            return if self.random.u8(..5) == 0 {
                self.literal()
            } else {
                self.fill(0, &["$v", "$v", "$v", "$n"])
            };
        } else if self.random.u8(..4) == 0 {
            return self.structure(|this| this.value(depth - 1));
        }
        self.fill(depth, &[
            "$N", "{$N, $V}", "{:a, $V}", "{:b, $N, $V}", "[$N | $V]", "[$V, $N]", "%{x: $N, y: $V}", "%{$N => $V}",
            "%$M{x: $N, y: $n * 1.5, z: $V}", "ignore_errors(%$M{$v | x: $N})", "ignore_errors(Map.put($v, :x, $N))",
            "ignore_errors(Map.get($v, :y, $N))", "Map.get(%{$N => $V, {1, 2} => 3}, $V, $V)", "Map.get(%{{1, 2} => $V}, {$n & 1, 2})",
            "ignore_errors(Map.has?($v, :x))", "Map.has?(%{$n => 1}, $N)", "ignore_errors($v.z)", "ignore_errors($v[$n])", "\"#{$n} and #{$N}\"", "($v = $V)", "($V || $V)",
            "(if $C do $V else $V end)", "(match $V do\n$P -> $V\n$P -> $V\n_ -> $V\nend)",
            "(match $v do\n$P -> $V\n$P -> $V\n$P -> $V\n_ -> $v\nend)", "$F(1, $N, $V)", "$F(0, $n, $v)",
            "apply(fn (x) { {x, $V} }, $N)", "(fn { ($P) { $V } (x) { x } })($V)", "down($n * 9 & 63, $V)", "copy(down($n & 7, []))",
            "merge(down($n & 31, []), [$N, $n | $V])", "keep(down($n * 5 & 63, [$N, $v]), fn (x) { x $+ $N > 2 })",
            "List.map([$N, $n], fn (x) { x $+ $N })", "List.filter([$N, 1, $n], fn (x) { $C || x > 2 })",
            "try($V)", "unwind_protect($V, $n = $N)", "(do $S\n$V end)",
            "(do Actor.send(Actor.self(), {:a, $V}); receive do\n{:b, x} -> x\n{:a, x} -> x\nend end)",
        ])
    }

    fn condition(&mut self, depth: u32) -> String {
        if depth == 0 {
            return self.fill(0, &["($n $< $n)", "($n $< $L)", "$v", "($v == :a)", "($v != [])"]);
        }
        self.fill(
            depth,
            &[
                "($N $< $N)",
                "($N $< $L)",
                "($N $< 1.5)",
                "($V $< $v)",
                "($C && $C)",
                "($C || $C)",
                "(! $C)",
                "$N",
                "is_integer?($V)",
                "($v == $v)",
            ],
        )
    }

    fn pattern(&mut self, depth: u32) -> String {
        if depth == 0 {
            return self.fill(0, &["$v", "$v", "$v", "_", "_", ":a", "1", "[]"]);
        }
        let inner = self.pattern(depth - 1 - u32::from(depth > 1 && self.random.clone().bool()));
        let outer = self.fill(
            0,
            &[
                "{:a, @}",
                "{$n, @}",
                "{_, @}",
                "{:b, $n, @}",
                "[@ | _]",
                "[$n | @]",
                "[@, $n]",
                "%{y: @}",
                "%{x: $n, y: @}",
                "%$M{x: $n, z: @}",
                "{^ setting, @}",
                "@",
                "\"short\"",
                "2.5",
            ],
        );
        outer.replace('@', &inner)
    }

    fn statements(&mut self, depth: u32) -> String {
        let count = self.random.usize(1..4);
        (0..count).map(|_| self.statement(depth)).collect::<Vec<_>>().join("\n")
    }

    fn statement(&mut self, depth: u32) -> String {
        match self.random.u8(..12) {
            0 | 1 if depth > 0 => {
                self.loops += 1;
                let (counter, body) = (format!("i{}", self.loops), self.statements(depth - 1));
                let jump =
                    self.fill(1, &["", "", "if $C do break end\n", "if $C do continue end\n"]);
                let passes = self.random.u8(2..6);
                format!(
                    "{counter} = 0\nwhile {counter} < {passes} do\n{counter} = {counter} + 1\n{jump}{body}\nend"
                )
            }
            2 if self.random.u8(..3) == 0 => self.fill(
                1,
                &[
                    "def setting = $L",
                    "def helper = fn (n) { n * $L }",
                    "if $C do raise($V) end",
                    "if $C do return $V end",
                    "if $C do late = $N end\n$n = ignore_errors(late) || 0",
                ],
            ),
            3 | 4 if depth > 0 => self.fill(
                depth,
                &[
                    "if $C do\n$S\nend",
                    "if $C do\n$S\nelse\n$S\nend",
                    "List.do([$N, 2], $n, do\n$S\nend)",
                    "ignore_errors(do\n$S\nend)",
                ],
            ),
            _ => self.fill(
                depth.max(2) + 1,
                &[
                    "$n = $N",
                    "$n = $N",
                    "$v = $V",
                    "$v = $V",
                    "{$n, $v} = {$N, $V}",
                    "{v0, v1} = {v1, v0}",
                    "{_, $v} = ^ $v",
                    "[$n | $v] = ^ $v",
                    "%{x: $n} = ^ $v",
                ],
            ),
        }
    }

    /// It takes a count of rounds, a number and a value.
    fn function(&mut self, number: usize) -> String {
        self.function = number;
        let start = self.fill(
            0,
            &["{n1, n2, v1, v2} = {$L, n0, v0, []}", "n1 = n0\nn2 = $L\nv1 = {:a, n0}\nv2 = v0"],
        );
        let (body, result) =
            (self.statements(2), self.fill(2, &["{n0, n1, n2, $V}", "$V", "[$N | $v]"]));
        let again = self.fill(
            2,
            &[
                "@(rounds - 1, $N, $V)",
                "{$n, @(rounds - 1, $n, $v)}",
                "$F(1, $N, $V)",
                "$v",
                "[$V | @(rounds - 1, $N, $n)]",
            ],
        );
        let again = again.replace('@', &format!("f{number}"));
        format!(
            "def f{number} = fn (rounds, n0, v0) {{\n{start}\n{body}\nif rounds > 0 do {again} else {result} end\n}}\n"
        )
    }
}
