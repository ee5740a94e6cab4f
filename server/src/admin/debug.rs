//! DEBUG, and the other commands that look into the server.

use std::time::Duration;

use kiloslot_host::thread;
use kiloslot_proto::client::REDIS_VERSION;
use kiloslot_proto::number::scan_double;

use kiloslot_data::commands::encoding_name;
use kiloslot_data::error::{Error, Result};
use kiloslot_data::rdb;
use kiloslot_engine::engine::{Call, Engine};
use kiloslot_proto::resp::Reply;
use kiloslot_store::Held;

use crate::disk::Disk;
const DEBUG_FORMS: [&str; 10] = [
    "ERROR <text>",
    "HELP",
    "LISTPACK <key>",
    "LOADAOF",
    "OBJECT <key>",
    "PANIC",
    "PROTOCOL <type>",
    "RELOAD [NOSAVE]",
    "SET-ACTIVE-EXPIRE <0|1>",
    "SLEEP <seconds>",
];

pub fn lolwut(Call { out, .. }: Call) -> Result<()> {
    out.verbatim(format!("Kiloslot {}. Redis ver. {REDIS_VERSION}\n", env!("CARGO_PKG_VERSION")));
    Ok(())
}

pub fn debug(engine: &mut Engine, disk: &mut Disk, Call { session, origin, args, out }: Call) -> Result<()> {
    // A proxy passes DEBUG on only for a client on its own machine.
    if !engine.config().enable_debug_command.admits(session.from_this_machine || session.is_link()) {
        return Err(Error::fixed(
            "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from \
             a local connection, otherwise you need to set this option in the configuration file, and then restart the \
             server.",
        ));
    }
    match (&args.bytes()?.to_ascii_lowercase()[..], args.len()) {
        (b"help", 0) => {
            out.array(1 + DEBUG_FORMS.len());
            out.simple("DEBUG <subcommand> [<argument> ...]. Subcommands are:");
            DEBUG_FORMS.iter().for_each(|form| out.simple(form));
        }
        (b"error", 1) => out.error(args.bytes()?),
        (b"object", 1) => {
            let db = engine.shard.open(origin, session.db, Default::default());
            let entry = db.lookup_quietly(args.key()?).ok_or(Error::NO_SUCH_KEY)?;
            // A payload has a byte for its type, and ten for its version and checksum.
            let length = rdb::dump(entry.held(), true).len() - 11;
            out.simple(format!("Value refcount:1 encoding:{} serializedlength:{length}", encoding_name(entry)));
            db.finish();
        }
        (b"listpack", 1) => {
            let db = engine.shard.open(origin, session.db, Default::default());
            let entry = db.lookup_quietly(args.key()?).ok_or(Error::NO_SUCH_KEY)?;
            let (Held::Collection(value), "listpack" | "listpackex") = (entry.held(), encoding_name(entry)) else {
                return Err(Error::fixed("ERR Not a listpack encoded object."));
            };
            tracing::info!("DEBUG LISTPACK: {} elements in {} bytes", value.len(), value.memory_usage());
            out.simple("Listpack structure printed on stdout");
        }
        (b"reload", _) => disk.reload(engine, Call { session, origin, args, out })?,
        (b"loadaof", 0) => disk.load_aof(engine, Call { session, origin, args, out })?,
        (b"panic", 0) => {
            // On a thread whose end nobody would notice.
            thread::spawn("panic", || panic!("DEBUG PANIC was called")).map_err(Error::new)?;
            out.ok();
        }
        (b"protocol", 1) => show_type(args.bytes()?, out)?,
        (b"set-active-expire", 1) => {
            engine.shard.set_active_expiry(args.integer()? != 0);
            out.ok();
        }
        (b"sleep", 1) => {
            thread::sleep(Duration::try_from_secs_f64(scan_double(args.bytes()?).0).unwrap_or_default());
            out.ok();
        }
        _ => return Err(args.unknown_usage()),
    }
    Ok(())
}

/// The samples that client libraries' tests expect.
fn show_type(name: &[u8], out: &mut Reply) -> Result<()> {
    match &name.to_ascii_lowercase()[..] {
        b"string" => out.bulk("Hello World"),
        b"integer" => out.integer(12345),
        b"double" => out.double_text("3.141"),
        b"bignum" => out.big_number("1234567999999999999999999999999999999"),
        b"null" => out.null(),
        name @ (b"array" | b"set" | b"map") => {
            [Reply::array, Reply::set, Reply::map][usize::from(name != b"array") + usize::from(name == b"map")](out, 3);
            for number in 0..3 {
                out.integer(number);
                if name == b"map" {
                    out.boolean(number == 1);
                }
            }
        }
        b"attrib" => {
            if out.is_resp3() {
                out.raw(b"|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            out.bulk("Some real reply following the attribute");
        }
        b"verbatim" => out.verbatim("This is a verbatim\nstring"),
        name @ (b"true" | b"false") => out.boolean(name == b"true"),
        _ => {
            let names = "string|integer|double|bignum|null|array|set|map|attrib|verbatim|true|false";
            return Err(Error::new(format_args!("Wrong protocol type name. Please use one of the following: {names}")));
        }
    }
    Ok(())
}
