from rsseg_tf.cli import main

main()
