//! This process, and others.

use super::{from_os, os_str, read_string};
use crate::module::Module;
use crate::security;
use kc3_lang::number::IntType;
use kc3_lang::{Fault, FaultKind, Value};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[
        Builtin::blocking(
            "system(command)",
            "Runs `[program, argument, …]` without a shell. Gives `{status, output}`, where the status is the exit code times 256, or a signal's number.",
            system,
        ),
        Builtin::pure("getenv(name)", "An environment variable, or `void`.", |a| {
            Ok(std::env::var_os(os_str(&a[0])?).map(from_os).into())
        }),
        Builtin::pure("hostname()", "The name of this machine.", |_| {
            Ok(Value::from_bytes(rustix::system::uname().nodename().to_bytes()))
        }),
        Builtin::pure("ncpu()", "The number of cores that this process may use.", |_| {
            Ok(std::thread::available_parallelism().map_or(1, usize::from).into())
        }),
        Builtin::pure("getpid()", "The id of this process.", |_| {
            Ok(IntType::Sw.wrap(std::process::id().into()))
        }),
        Builtin::pure("strerror(n)", "The system's text for an error number.", |a| {
            let number =
                a[0].int()?.try_into().map_err(|_| Fault::expected("an error number", &a[0]))?;
            Ok(io::Error::from_raw_os_error(number).to_string().split(" (os error").next().into())
        }),
    ],
    source: "",
};

fn system(arguments: &mut [Value]) -> Result<Value, Fault> {
    security::check(security::NO_OTHER_CODE, "running a program")?;
    let words = arguments[0].clone().into_vec()?;
    let words = words.iter().map(os_str).collect::<Result<Vec<_>, _>>()?;
    let (program, rest) = words
        .split_first()
        .ok_or_else(|| Fault::expected("a program and its arguments", &arguments[0]))?;
    let run = || -> io::Result<Result<Value, Fault>> {
        let mut command = Command::new(program);
        // Programs that use `select` fail past the usual limit.
        if let Some(limit) = kc3_net::socket::file_limit_before_raising() {
            kc3_ffi::limit_open_files(&mut command, limit);
        }
        let mut child = command.args(rest).stdout(Stdio::piped()).spawn()?;
        let output = child.stdout.take().map_or(Ok(Ok("".into())), read_string);
        if !matches!(output, Ok(Ok(_))) {
            child.kill()?;
        }
        let status = child.wait()?.into_raw();
        Ok(output?.map(|output| Value::tuple([status.into(), output])))
    };
    run().map_err(|error| Fault::new(FaultKind::Io, format!("cannot run {program:?}: {error}")))?
}
