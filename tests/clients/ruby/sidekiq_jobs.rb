# Sidekiq. This file is both the program that adds jobs and what the worker's process loads.

ENV["REDIS_URL"] = "redis://127.0.0.1:#{ENV.fetch("PORT")}"
require "sidekiq"
require "sidekiq/api"
Redis.silence_deprecations = true

class Square
  include Sidekiq::Worker

  def perform(number)
    Sidekiq.redis { |redis| redis.rpush("squares", number * number) }
  end
end

return if Sidekiq.server?

QUEUES = %w[default urgent mail].freeze
options = ["--require", File.expand_path(__FILE__), *QUEUES.flat_map { |queue| ["--queue", queue] }]
spawn("setpriv", "--pdeathsig", "KILL", "sidekiq", *options)
redis = Redis.new

(1..).each do |round|
  is_last = redis.exists?("enough")
  12.times { |number| Square.set(queue: QUEUES[number % 3]).perform_async(number) }
  squares = Array.new(12) { redis.blpop("squares", timeout: 0).last.to_i }
  raise "wrong results: #{squares}" unless squares.sort == Array.new(12) { |number| number * number }

  $stdout.puts "round #{round} done"
  $stdout.flush
  break if is_last
end
raise "a job failed" unless Sidekiq::RetrySet.new.size.zero? && Sidekiq::Stats.new.enqueued.zero?
raise "the worker is not registered" unless Sidekiq::ProcessSet.new.size == 1
