kc3_vm::use_allocator!();

fn main() {
    kc3::cli::main(kc3::cli::Command::Ikc3)
}
