//! redis-rs.

use redis::{RedisResult, TypedCommands};

#[test]
fn redis_rs() -> RedisResult<()> {
    let cluster = crate::cluster(1, "");
    for protocol in ["resp2", "resp3"] {
        let client = redis::Client::open(format!("redis://{}/2?protocol={protocol}", cluster.addr()))?;
        let (mut redis, mut listener) = (client.get_connection()?, client.get_connection()?);
        let keys = [1, 2, 3].map(|group| cluster.key_in(group, protocol));
        redis.mset(&keys.each_ref().map(|key| (key, 10)))?;

        let (first, last): (i64, i64) = redis::transaction(&mut redis, &keys, |redis, pipe| {
            let amount = redis.get_int(&keys[1])?.unwrap_or_default();
            pipe.decr(&keys[0], amount).incr(&keys[2], amount).query(redis)
        })?;
        assert_eq!((first, last), (0, 20));

        let sum = redis::Script::new(
            "local sum = 0 for _, key in ipairs(KEYS) do sum = sum + redis.call('get', key) end return sum",
        );
        assert_eq!(sum.key(&keys).invoke::<i64>(&mut redis)?, 30);

        let mut scanned: Vec<String> = redis.scan_match(format!("{protocol}*"))?.collect::<RedisResult<_>>()?;
        scanned.retain(|key| keys.contains(key));
        assert_eq!(scanned.len(), 3);

        let mut listener = listener.as_pubsub();
        listener.subscribe(protocol)?;
        assert_eq!(redis.publish(protocol, "hello")?, 1);
        assert_eq!(listener.get_message()?.get_payload::<String>()?, "hello");
    }
    Ok(())
}
