//! Functions on NULLs, on stored bytes and on the properties of values.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use sha2::Digest;

use super::{Call, Function};
use crate::error::{Result, SqlError};
use crate::types::SqlType::{self, *};
use crate::types::{Collation, Comparison, Len, Value, binary_form, json};

pub fn bind(call: &Call) -> Option<Result<Function>> {
    let passes = |test: fn(&str) -> bool| {
        call.exactly(&[SqlType::STRING], Int, move |args| {
            Ok(Value::bit(SqlType::STRING.text(&args[0]).is_some_and(|text| test(&text))))
        })
    };
    Some(match call.name {
        "isnull" | "coalesce" | "greatest" | "least" => pick(call).map(Function::taking_nulls),
        "nullif" => nullif(call).map(Function::taking_nulls),
        "choose" => choose(call).map(Function::taking_nulls),
        "datalength" => datalength(call),
        "hashbytes" => hashbytes(call),
        "checksum" | "binary_checksum" => checksum(call).map(Function::taking_nulls),
        "newid" => call.exactly(&[], UniqueIdentifier, |_| Ok(random_guid())).map(Function::changing),
        "newsequentialid" => call.exactly(&[], UniqueIdentifier, |_| Ok(sequential_guid())).map(Function::changing),
        "crypt_gen_random" => call
            .exactly(&[Int], VarBinary(Len::Of(8000)), |args| Ok(random_bytes(args[0].int())))
            .map(Function::changing),
        "sql_variant_property" => {
            call.exactly(&[Variant, SqlType::STRING], Variant, |args| Ok(variant_property(&args[0], &name(&args[1]))))
        }
        "collationproperty" => call
            .exactly(&[SqlType::STRING; 2], Variant, |args| Ok(collation_property(&name(&args[0]), &name(&args[1])))),
        "isjson" => passes(json::is_document),
        "isnumeric" => {
            passes(|text| !text.trim().is_empty() && (Money.parse(text).is_ok() || Float.parse(text).is_ok()))
                .map(Function::taking_nulls)
        }
        "json_value" => json_value(call),
        _ => return None,
    })
}

fn name(value: &Value) -> String {
    SqlType::STRING.string(value).to_ascii_lowercase()
}

fn common(call: &Call, from: usize) -> Result<SqlType> {
    call.args.iter().skip(from).try_fold(Null, |ty, arg| ty.common(arg.ty))
}

fn pick(call: &Call) -> Result<Function> {
    call.arity(2, if call.name == "isnull" { 2 } else { 254 })?;
    let ty = if call.name == "isnull" && call.ty(0) != Null { call.ty(0) } else { common(call, 0)? };
    let (least, greatest) = (call.name == "least", call.name == "greatest");
    call.bind(&vec![ty; call.args.len()], ty, move |args| {
        let mut present = args.iter().filter(|arg| !arg.is_null());
        let picked = match (least, greatest) {
            (true, _) => present.min_by(|a, b| ty.compare(a, b)),
            (_, true) => present.max_by(|a, b| ty.compare(a, b)),
            _ => present.next(),
        };
        Ok(picked.cloned().unwrap_or_default())
    })
}

fn nullif(call: &Call) -> Result<Function> {
    let comparison = Comparison::new(call.ty(0), call.ty(1))?;
    call.exactly(&[call.ty(0), call.ty(1)], call.ty(0), move |args| {
        Ok(if comparison.apply(&args[0], &args[1])?.is_some_and(|order| order.is_eq()) {
            Value::Null
        } else {
            args[0].clone()
        })
    })
}

fn choose(call: &Call) -> Result<Function> {
    call.arity(2, 254)?;
    let ty = common(call, 1)?;
    let mut params = vec![ty; call.args.len()];
    params[0] = Int;
    call.bind(&params, ty, |args| {
        Ok(args.get(args[0].int() as usize).filter(|_| args[0].int() > 0).cloned().unwrap_or_default())
    })
}

fn stored_length(ty: SqlType, value: &Value) -> i64 {
    match value {
        Value::Bytes(bytes) => bytes.len() as i64,
        Value::Variant(inner) => stored_length(inner.0, &inner.1),
        Value::Decimal(_) => binary_form::write(ty, value).len() as i64 - 3,
        _ => ty.max_length().into(),
    }
}

fn datalength(call: &Call) -> Result<Function> {
    let ty = call.ty(0);
    call.exactly(&[ty], if ty.is_max() { BigInt } else { Int }, move |args| Ok(Value::Int(stored_length(ty, &args[0]))))
}

fn hashbytes(call: &Call) -> Result<Function> {
    if call.args.len() == 2 && (call.ty(1).len().is_none() || call.ty(1).is_legacy_lob()) {
        return Err(call.invalid(1));
    }
    call.exactly(&[SqlType::STRING, call.ty(1)], VarBinary(Len::Of(8000)), |args| {
        let bytes = args[1].bytes();
        Ok(match name(&args[0]).as_str() {
            "md4" => Value::binary(&md4::Md4::digest(bytes)),
            "md5" => Value::binary(&md5::Md5::digest(bytes)),
            "sha" | "sha1" => Value::binary(&sha1::Sha1::digest(bytes)),
            "sha2_256" => Value::binary(&sha2::Sha256::digest(bytes)),
            "sha2_512" => Value::binary(&sha2::Sha512::digest(bytes)),
            _ => Value::Null,
        })
    })
}

/// Equal values give equal sums and an int gives itself, as on the server. Other sums are not the server's.
fn checksum(call: &Call) -> Result<Function> {
    call.arity(1, usize::MAX)?;
    let (types, exact): (Vec<_>, _) = (call.args.iter().map(|arg| arg.ty).collect(), call.name == "binary_checksum");
    Ok(Function::new(Int, move |args| {
        let hash = |(ty, value): (&SqlType, &Value)| {
            let (mut key, mut hasher) = (Vec::new(), DefaultHasher::new());
            match value {
                Value::Null => return i32::MAX,
                Value::Int(n) => return *n as i32 ^ if i32::try_from(*n).is_ok() { 0 } else { (n >> 32) as i32 },
                Value::Bytes(bytes) if exact => key.extend(bytes.iter()),
                _ => ty.sort_key(value, &mut key),
            }
            key.hash(&mut hasher);
            hasher.finish() as i32
        };
        Ok(Value::Int(types.iter().zip(args).map(hash).fold(0i32, |sum, hash| sum.rotate_left(4) ^ hash).into()))
    }))
}

fn random_guid() -> Value {
    let mut bytes: [u8; 16] = rand::random();
    bytes[7] = bytes[7] & 0x0F | 0x40;
    bytes[8] = bytes[8] & 0x3F | 0x80;
    Value::binary(&bytes)
}

/// The last six bytes are the most significant in a uniqueidentifier's order.
fn sequential_guid() -> Value {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    let mut bytes: [u8; 16] = rand::random();
    bytes[10..].copy_from_slice(&NEXT.fetch_add(1, Ordering::Relaxed).to_be_bytes()[2..]);
    Value::binary(&bytes)
}

fn random_bytes(count: i64) -> Value {
    let 1..=8000 = count else { return Value::Null };
    let mut bytes = vec![0u8; count as usize];
    rand::fill(&mut bytes[..]);
    Value::binary(&bytes)
}

fn variant(ty: SqlType, value: Value) -> Value {
    Value::Variant(Arc::new((ty, value)))
}

fn variant_property(value: &Value, property: &str) -> Value {
    let Value::Variant(inner) = value else { return Value::Null };
    let (ty, int) = (inner.0, |n: i64| variant(Int, Value::Int(n)));
    let header = match ty {
        _ if ty.is_string() => 8,
        _ if ty.is_binary() || ty.is_decimal() => 4,
        Time(_) | DateTime2(_) | DateTimeOffset(_) => 3,
        _ => 2,
    };
    match property {
        "basetype" => variant(SqlType::SYSNAME, Value::nvarchar(ty.name())),
        "precision" => int(ty.precision().into()),
        "scale" => int(ty.scale().into()),
        "maxlength" => int(ty.max_length().into()),
        "totalbytes" => int(header + stored_length(ty, &inner.1)),
        "collation" => {
            ty.collation().map_or(Value::Null, |c| variant(SqlType::SYSNAME, Value::nvarchar(&c.to_string())))
        }
        _ => Value::Null,
    }
}

fn collation_property(collation: &str, property: &str) -> Value {
    let Ok(collation) = Collation::from_name(collation) else { return Value::Null };
    match property {
        "codepage" => variant(Int, Value::Int(collation.code_page().into())),
        "lcid" => variant(Int, Value::Int(collation.locale().into())),
        "comparisonstyle" => variant(Int, Value::Int(collation.comparison_style().into())),
        "version" => variant(TinyInt, Value::Int(collation.version().into())),
        "tdscollation" => variant(Binary(5), Value::binary(&collation.to_wire())),
        _ => Value::Null,
    }
}

fn json_value(call: &Call) -> Result<Function> {
    let (ty, document) = (call.nvarchar(4000), if call.ty(0) == Json { Json } else { SqlType::STRING });
    call.exactly(&[document, SqlType::STRING], ty, move |args| {
        let json: serde_json::Value =
            serde_json::from_str(&document.string(&args[0])).map_err(|_| json::malformed())?;
        let path = SqlType::STRING.string(&args[1]);
        let steps = path.strip_prefix('$').filter(|steps| !steps.contains(['"', '/', '~']));
        let steps = steps.ok_or_else(|| SqlError::unsupported(format!("the JSON path '{path}'")))?;
        Ok(match json.pointer(&steps.replace(['.', '['], "/").replace(']', "")) {
            Some(serde_json::Value::String(text)) => ty.fit_str(text),
            Some(scalar) if scalar.is_number() || scalar.is_boolean() => ty.fit_str(&scalar.to_string()),
            _ => Value::Null,
        })
    })
}
