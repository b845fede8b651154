//! Random programs against a plain model of the language. Every variable holds a list, so a value
//! that the compiler moves too early, or changes in place while it is shared, shows.

use fastrand::Rng;
use kc3_tests::kc3s;

const PROGRAMS: usize = 1500;
const VARIABLES: usize = 4;
const PRELUDE: &str = "
    def db = Facts.database()
    def v0 = [0]
    def mix = fn (a, b) { List.take(b + a, 5) }
    def odd = fn (list) { List.sum(list) mod 2 }
    def show = fn { ({:ok, list}) { List.join(list, \" \") } (_) { \"error\" } }
";

enum Expr {
    Literal(u8),
    Read(usize),
    Assign(usize, Box<Expr>),
    /// `[_ | v] = e`, which may fail.
    Tail(usize, Box<Expr>),
    Swap(usize, usize),
    Cons(u8, Box<Expr>),
    Append(Box<Expr>, u8),
    Mix(Box<[Expr; 2]>),
    Then(Box<[Expr; 2]>),
    If(Box<[Expr; 3]>),
    Match(usize, Box<[Expr; 3]>),
    Each(Box<Expr>),
    Break,
    Continue,
    Raise,
    Try(Box<Expr>),
    Protect(Box<[Expr; 2]>),
    Transaction(Box<Expr>),
    Block(Box<Expr>),
    ReturnFrom(Box<Expr>),
    Return(Box<Expr>),
    Closure(Box<Expr>),
}

use Expr::*;

fn generate(random: &mut Rng, depth: u32, in_loop: bool) -> Expr {
    let (variable, number) = (random.usize(..VARIABLES), random.u8(1..10));
    let choice = if depth == 0 { random.u8(..5) } else { random.u8(2..32) };
    let mut inner = |in_loop: bool| generate(random, depth - 1, in_loop);
    let mut one = || inner(in_loop);
    match choice {
        0 => Literal(number),
        1..=3 => Read(variable),
        4 => Swap(variable, usize::from(number) % VARIABLES),
        5..=9 => Assign(variable, one().into()),
        10 => Tail(variable, one().into()),
        11 => Cons(number, one().into()),
        12 => Append(one().into(), number),
        13 | 14 => Mix([one(), one()].into()),
        15..=17 => Then([one(), one()].into()),
        18 | 19 => If([one(), one(), one()].into()),
        20 => Match(variable, [one(), one(), one()].into()),
        21 | 22 => Each(inner(true).into()),
        23 if in_loop => {
            if number % 2 == 0 {
                Break
            } else {
                Continue
            }
        }
        23 => Raise,
        24 | 25 => Try(one().into()),
        26 => Protect([one(), one()].into()),
        27 => Transaction(one().into()),
        28 => Block(one().into()),
        29 if number > 3 => ReturnFrom(one().into()),
        29 => Return(one().into()),
        _ => Closure(inner(false).into()),
    }
}

fn source(expr: &Expr) -> String {
    match expr {
        Literal(n) => format!("[{n}]"),
        Read(v) => format!("v{v}"),
        Assign(v, e) => format!("(v{v} = {})", source(e)),
        Tail(v, e) => format!("(([_ | v{v}] = ^ {}) || [])", source(e)),
        Swap(a, b) => format!("do {{v{a}, v{b}}} = {{v{b}, v{a}}}; v{a} end"),
        Cons(n, e) => format!("[{n} | {}]", source(e)),
        Append(e, n) => format!("({} + [{n}])", source(e)),
        Mix(e) => format!("mix({}, {})", source(&e[0]), source(&e[1])),
        Then(e) => format!("do {}\n{} end", source(&e[0]), source(&e[1])),
        If(e) => {
            format!("(if odd({}) do {} else {} end)", source(&e[0]), source(&e[1]), source(&e[2]))
        }
        Match(v, e) => format!(
            "(match {} do\n[_, _ | v{v}] -> {}\n_ -> {}\nend)",
            source(&e[0]),
            source(&e[1]),
            source(&e[2])
        ),
        Each(e) => format!("(List.do([1, 2], _, {}) || [])", source(e)),
        Break => "break".into(),
        Continue => "continue".into(),
        Raise => "raise(:no)".into(),
        Try(e) => format!("(ignore_errors({}) || [])", source(e)),
        Protect(e) => format!("unwind_protect({}, {})", source(&e[0]), source(&e[1])),
        Transaction(e) => format!("Facts.with_transaction(db, {})", source(e)),
        Block(e) => format!("(block :b do {} end)", source(e)),
        ReturnFrom(e) => format!("(return_from :b {})", source(e)),
        Return(e) => format!("(return {})", source(e)),
        Closure(e) => format!("(fn () {{ {} }})()", source(e)),
    }
}

type List = Vec<u8>;

enum Leave {
    Error,
    Break,
    Continue,
    Return(List),
    ReturnFrom(List),
}

#[derive(Clone, Default)]
struct Model {
    variables: [Option<List>; VARIABLES],
    open_blocks: usize,
}

impl Model {
    fn read(&self, variable: usize) -> Result<List, Leave> {
        self.variables[variable].clone().or((variable == 0).then(|| vec![0])).ok_or(Leave::Error)
    }

    fn run(&mut self, expr: &Expr) -> Result<List, Leave> {
        Ok(match expr {
            Literal(n) => vec![*n],
            Read(v) => self.read(*v)?,
            Assign(v, e) => self.run(e).inspect(|list| self.variables[*v] = Some(list.clone()))?,
            Tail(v, e) => self.run(e).inspect(|list| {
                list.get(1..).into_iter().for_each(|tail| self.variables[*v] = Some(tail.to_vec()))
            })?,
            Swap(a, b) => {
                (self.variables[*a], self.variables[*b]) =
                    (Some(self.read(*b)?), Some(self.read(*a)?));
                self.read(*a)?
            }
            Cons(n, e) => [vec![*n], self.run(e)?].concat(),
            Append(e, n) => [self.run(e)?, vec![*n]].concat(),
            Mix(e) => self
                .run(&e[0])
                .and_then(|a| Ok(self.run(&e[1])?.into_iter().chain(a).take(5).collect()))?,
            Then(e) => self.run(&e[0]).and_then(|_| self.run(&e[1]))?,
            If(e) => self.run(&e[0]).and_then(|test| {
                self.run(&e[2 - test.iter().map(|&n| usize::from(n)).sum::<usize>() % 2])
            })?,
            Match(v, e) => match self.run(&e[0])?.get(2..) {
                Some(rest) => {
                    self.variables[*v] = Some(rest.to_vec());
                    self.run(&e[1])?
                }
                None => self.run(&e[2])?,
            },
            Each(e) => {
                let mut last = Vec::new();
                for _ in 0..2 {
                    last = match self.run(e) {
                        Err(Leave::Break) => return Ok(Vec::new()),
                        Err(Leave::Continue) => Vec::new(),
                        other => other?,
                    };
                }
                last
            }
            Break => return Err(Leave::Break),
            Continue => return Err(Leave::Continue),
            Raise => return Err(Leave::Error),
            Try(e) => self.run(e).or_else(|leave| {
                if matches!(leave, Leave::Error) { Ok(Vec::new()) } else { Err(leave) }
            })?,
            Protect(e) => {
                let outcome = self.run(&e[0]);
                self.run(&e[1]).and(outcome)?
            }
            Transaction(e) => self.run(e)?,
            Block(e) => {
                self.open_blocks += 1;
                let outcome = self.run(e);
                self.open_blocks -= 1;
                match outcome {
                    Err(Leave::Return(list) | Leave::ReturnFrom(list)) => list,
                    other => other?,
                }
            }
            ReturnFrom(e) => {
                return self.run(e).and_then(|list| {
                    Err(if self.open_blocks > 0 { Leave::ReturnFrom(list) } else { Leave::Error })
                });
            }
            Return(e) => return Err(Leave::Return(self.run(e)?)),
            Closure(e) => match self.clone().run(e) {
                Err(Leave::Return(list)) => list,
                other => other?,
            },
        })
    }
}

#[test]
fn random_programs_agree_with_the_model() {
    let seed = std::env::var("KC3_TEST_SEED").map_or(11, |seed| seed.parse().unwrap());
    let mut random = Rng::with_seed(seed);
    let program = |_| {
        let mut steps: Vec<Expr> = (1..VARIABLES - random.usize(..2))
            .map(|v| Assign(v, Cons(v as u8, Read(0).into()).into()))
            .collect();
        steps.extend((0..3).map(|_| generate(&mut random, 4, false)));
        let last = Mix([Read(random.usize(..VARIABLES)), Read(random.usize(..VARIABLES))].into());
        Closure(steps.into_iter().rfold(last, |rest, step| Then([step, rest].into())).into())
    };
    let programs: Vec<Expr> = (0..PROGRAMS).map(program).collect();
    let script: String =
        programs.iter().map(|program| format!("puts(show(try({})))\n", source(program))).collect();
    let printed = kc3s(&["--no-warnings"], format!("{PRELUDE}{script}")).clean();
    assert_eq!(printed.lines().count(), PROGRAMS);
    assert!(printed.matches("error").count() < PROGRAMS * 3 / 4);
    for (program, line) in programs.iter().zip(printed.lines()) {
        let shown = |list: List| list.iter().map(u8::to_string).collect::<Vec<_>>().join(" ");
        assert_eq!(
            line,
            Model::default().run(program).map_or("error".into(), shown),
            "seed {seed}:\n{}",
            source(program)
        );
    }
}
