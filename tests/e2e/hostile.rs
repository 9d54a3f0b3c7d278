//! Guests that no SDK would build. None may crash, hang or bloat the host.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, ListArray, NullArray, RecordBatch};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::Field;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use wasi_preview1_component_adapter_provider::WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER;

use crate::project::{Project, Ran, Running};

/// Code for each entry point, and what `apply` returns if it gets that far.
#[derive(Default)]
struct Guest<'a> {
    start: &'a str,
    describe: &'a str,
    configure: &'a str,
    apply: &'a str,
    output: Vec<u8>,
    /// The input row of the one output row.
    origin: u32,
}

const SPIN: &str = "(loop (br 0))";

impl Guest<'_> {
    fn component(&self) -> Vec<u8> {
        let Self { start, describe, configure, apply, output, origin } = self;
        let escaped =
            |bytes: &[u8]| bytes.iter().map(|byte| format!("\\{byte:02x}")).collect::<String>();
        // ok, the batch at 4096, `rows` with one index at 128, no rejections.
        let answer = [0, 4096, output.len() as u32, 1, 128, 1, 0, 0].map(u32::to_le_bytes).concat();
        let (answer, origin, output) =
            (escaped(&answer), escaped(&origin.to_le_bytes()), escaped(output));
        let export = "alluvium:plugin/transform@1.0.0";
        let text = format!(
            r#"(module
                (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
                (import "wasi_snapshot_preview1" "poll_oneoff" (func $poll (param i32 i32 i32 i32) (result i32)))
                (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
                (import "wasi_snapshot_preview1" "fd_prestat_get" (func $folder (param i32 i32) (result i32)))
                (import "wasi_snapshot_preview1" "environ_sizes_get" (func $environment (param i32 i32) (result i32)))
                (import "alluvium:plugin/host@1.0.0" "log" (func $log (param i32 i32 i32)))
                (memory (export "memory") 4)
                (data (i32.const 64) "{answer}") (data (i32.const 128) "{origin}") (data (i32.const 4096) "{output}")
                (data (i32.const 256) "\08\01\00\00\06\00\00\00flood\n")
                (func $recurse (call $recurse))
                (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32)
                    (i32.shl (memory.grow (i32.add (i32.shr_u (local.get 3) (i32.const 16)) (i32.const 1))) (i32.const 16)))
                (func (export "_initialize") {start})
                (func (export "{export}#describe") (result i32) {describe} (i32.const 0))
                (func (export "{export}#configure") (param i32 i32) (result i32) {configure} (i32.const 0))
                (func (export "{export}#apply") (param i32 i32) (result i32) {apply} (i32.const 64)))"#
        );
        component_of(&text, include_str!("../../wit/plugin.wit"))
    }
}

pub fn component_of(text: &str, contract: &str) -> Vec<u8> {
    let mut module = wat::parse_str(text).unwrap();
    let mut resolve = wit_parser::Resolve::default();
    let package = resolve.push_str("plugin.wit", contract).unwrap();
    let world = resolve.select_world(&[package], None).unwrap();
    wit_component::embed_component_metadata(
        &mut module,
        &resolve,
        world,
        wit_component::StringEncoding::UTF8,
    )
    .unwrap();
    let encoder = wit_component::ComponentEncoder::default().module(&module).unwrap();
    encoder
        .adapter("wasi_snapshot_preview1", WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER)
        .unwrap()
        .encode()
        .unwrap()
}

fn run(component: &[u8]) -> Ran {
    let project =
        Project::new(&["plugins: [{ use: guest.wasm, limits: { timeout: 2s, memory: 64MiB } }]"]);
    project.write("guest.wasm", component);
    project.write("in/a.csv", "id\n1\n");
    let mut command = project.command(&["run"]);
    command.env("A_SECRET", "made-up");
    Running::start(command).finish()
}

fn stream(column: ArrayRef, options: IpcWriteOptions) -> Vec<u8> {
    let rows = RecordBatch::try_from_iter([("id", column)]).unwrap();
    let mut writer =
        StreamWriter::try_new_with_options(Vec::new(), rows.schema_ref(), options).unwrap();
    writer.write(&rows).unwrap();
    writer.into_inner().unwrap()
}

fn one_row() -> ArrayRef {
    Arc::new(Int64Array::from(vec![7]))
}

#[test]
fn a_component_of_no_sdk_runs_and_finds_no_folder_and_no_environment() {
    // It traps if there is a variable, or if the first folder's descriptor is not a bad one.
    let apply = "(drop (call $environment (i32.const 512) (i32.const 516)))
        (if (i32.load (i32.const 512)) (then unreachable))
        (if (i32.ne (call $folder (i32.const 3) (i32.const 512)) (i32.const 8)) (then unreachable))";
    let guest =
        Guest { apply, output: stream(one_row(), IpcWriteOptions::default()), ..Guest::default() };
    run(&guest.component()).exits(0).prints("written 1");
}

#[test]
fn an_endless_loop_in_any_export_is_ended() {
    let none = Guest::default;
    for (guest, code) in [
        (Guest { start: SPIN, ..none() }, 2),
        (Guest { describe: SPIN, ..none() }, 2),
        (Guest { configure: SPIN, ..none() }, 2),
        (Guest { apply: SPIN, ..none() }, 1),
    ] {
        run(&guest.component()).exits(code).says("it ran longer than its time limit of 2s");
    }
}

#[test]
fn each_misdeed_has_its_own_message() {
    let sleep = "(i32.store (i32.const 1040) (i32.const 1)) (i64.store (i32.const 1048) (i64.const 3600000000000))
        (drop (call $poll (i32.const 1024) (i32.const 2048) (i32.const 1) (i32.const 512)))";
    for (apply, message) in [
        (sleep, "it slept or waited past its time limit of 2s"),
        (
            "(loop (br_if 0 (i32.ge_s (memory.grow (i32.const 100)) (i32.const 0)))) unreachable",
            "it needs more than its memory limit of 64.0 MiB",
        ),
        ("(call $recurse)", "it overflowed its stack"),
        ("(call $exit (i32.const 0))", "it called exit"),
        ("(drop (i32.load (i32.const -4)))", "it crashed (wasm trap: out of bounds memory access)"),
        ("(i32.store (i32.const 72) (i32.const 0x7fffffff))", "it crashed ("),
    ] {
        run(&Guest { apply, ..Guest::default() }.component()).exits(1).says(message);
    }
}

#[test]
fn a_flood_of_log_lines_or_output_is_cut_off() {
    for call in [
        "(call $log (i32.const 1) (i32.const 264) (i32.const 5))",
        "(drop (call $write (i32.const 2) (i32.const 256) (i32.const 1) (i32.const 512)))",
    ] {
        let ran =
            run(&Guest { apply: &format!("(loop {call} (br 0))"), ..Guest::default() }.component());
        assert!(
            ran.exits(1)
                .says("guest.wasm: flood")
                .says("logs too much; the rest is left out")
                .stderr
                .lines()
                .count()
                < 1100
        );
    }
}

#[test]
fn each_kind_of_bad_output_is_refused_with_its_own_message() {
    let plain = |column| stream(column, IpcWriteOptions::default());
    let good = plain(one_row());
    let compressed = IpcWriteOptions::default()
        .try_with_compression(Some(arrow::ipc::CompressionType::LZ4_FRAME))
        .unwrap();
    let nest = |inner: ArrayRef, _| -> ArrayRef {
        let element = Field::new("element", inner.data_type().clone(), true);
        Arc::new(ListArray::new(element.into(), OffsetBuffer::from_lengths([1]), inner, None))
    };
    // The length of the text's buffer gets a high byte.
    let mut lying = plain(Arc::new(arrow::array::StringArray::from(vec!["x".repeat(77)])));
    let at = lying.windows(8).position(|number| number == 77_u64.to_le_bytes()).unwrap();
    lying[at + 5] = 1;
    for (output, origin, message) in [
        (good[..good.len() - 30].to_vec(), 0, "it is cut short"),
        (lying, 0, "a buffer lies outside its bytes"),
        (stream(one_row(), compressed), 0, "it is compressed"),
        (plain((0..50).fold(one_row(), nest)), 0, "nests deeper than"),
        (
            plain(Arc::new(NullArray::new(1_000_000_000))),
            0,
            "it claims 1000000000 values in 0 bytes",
        ),
        (good, 1, "it names input row 1, but was sent 1 rows"),
        (b"{\"id\": 1}".to_vec(), 0, "it is not an Arrow IPC stream"),
    ] {
        run(&Guest { output, origin, ..Guest::default() }.component())
            .exits(1)
            .says("its output is refused: ")
            .says(message);
    }
}

#[test]
fn a_wrong_component_is_refused_at_load() {
    let exporting = |name: &str, more: &str| {
        format!(r#"(component {more} (instance $none) (export "{name}" (instance $none)))"#)
    };
    let contract = "alluvium:plugin/transform@1.0.0";
    for (text, message) in [
        (
            exporting("wasi:cli/run@0.2.0", ""),
            "it does not export the contract alluvium:plugin@1.0.0, but wasi:cli/run@0.2.0",
        ),
        (
            exporting("alluvium:plugin/transform@1.1.0", ""),
            "it is built for the contract's version 1.1.0, and this release knows 1.0.0",
        ),
        (
            exporting(
                contract,
                r#"(import "wasi:http/outgoing-handler@0.2.0" (instance (export "handle" (func))))"#,
            ),
            "it imports something that plugins are not given: component imports instance `wasi:http/outgoing-handler@0.2.0`",
        ),
        (exporting(contract, ""), "its exports do not fit the contract"),
    ] {
        run(&wat::parse_str(text).unwrap()).exits(2).says(message);
    }
}
